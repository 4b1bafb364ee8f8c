"""Fuzz the trusted readers with Atheris: `nox -s fuzz`, or `python fuzz.py -max_total_time=60`.

The first byte chooses the kind of input and the second the place of the rest, which is one unit's
bytes. Coverage is that of the Python code, not of polars. Add what it finds to `test_isolation.py`.
"""

import sys
import tempfile
from pathlib import Path

import atheris

sys.path.append(str(Path(__file__).parents[1] / "support"))
with atheris.instrument_imports(include=["dptraj_opendp"]):
    from neighbours import KINDS, TOKENS, check


def main():
    with tempfile.TemporaryDirectory() as name:
        folder, kinds = Path(name), list(KINDS)
        (corpus := folder / "corpus").mkdir()
        for number, kind in enumerate(KINDS.values()):
            twice = b"\n".join([kind.record] * (1 if kind.schema.user_from else 2))
            (corpus / str(number)).write_bytes(bytes([number, 1]) + twice)
        words = ('"' + "".join(f"\\x{byte:02x}" for byte in token[:60]) + '"' for token in TOKENS)
        (folder / "words").write_text("\n".join(words))

        def one(data):
            if len(data) > 1:
                check(kinds[data[0] % len(kinds)], data[2:], data[1] % 3, folder / "input")

        atheris.Setup([*sys.argv, f"-dict={folder / 'words'}", "-max_len=3000", str(corpus)], one)
        atheris.Fuzz()


if __name__ == "__main__":
    main()
