"""A synopsis from a stranger is refused on opening, or else every command can use it."""

import json
import zipfile
from io import BytesIO
from pathlib import Path

import numpy as np
import pytest
from command import dptraj

import dptraj_opendp as dt

STORED = Path(__file__).parents[1] / "stored"
NUMBERS = [
    0,
    -1,
    1,
    3,
    64,
    2**20,
    2**31,
    2**63,
    1e-300,
    1e-19,
    1e39,
    1e300,
    None,
    "x",
    True,
    [],
    {},
]


def members(name):
    with zipfile.ZipFile(STORED / f"{name}.synopsis") as archive:
        found = {member: archive.read(member) for member in archive.namelist()}
    return json.loads(found.pop("synopsis.json")), found


def saved(path, header, arrays):
    with zipfile.ZipFile(buffer := BytesIO(), "w") as archive:
        for name, content in {"synopsis.json": json.dumps(header), **arrays}.items():
            archive.writestr(name, content)
    path.write_bytes(buffer.getvalue())
    return path


@pytest.mark.parametrize(
    ("seconds", "deviation", "copies", "cause"),
    [
        (np.arange(1, 301), 1.0, 1, "300 edges"),
        (np.array([1, 2**40]), 1.0, 1, "edges from 1 to"),
        (np.array([-5, 60]), 1.0, 1, "edges from -5"),
        (np.array([1, 60]), 1e-200, 1, "a deviation of"),
        (np.array([1, 60]), 1.0, 3, "3 answers of the kind"),
    ],
)
def test_a_table_or_a_deviation_beyond_the_limits_is_refused(
    seconds, deviation, copies, cause, tmp_path
):
    header, arrays = members("v2_detail_times")
    last = header["answers"][-1] | {"deviation": deviation}
    rows = len(arrays[last["query"]["lengths"]["array"]]) // 8 + 1
    arrays[last["query"]["seconds"]["array"]] = seconds.astype("<i8").tobytes()
    arrays[last["counts"]["array"]] = bytes(8 * rows * (len(seconds) + 1))
    header["answers"][-1:] = [last] * copies
    header["ledger"]["entries"] += header["ledger"]["entries"][-1:] * (copies - 1)
    with pytest.raises(dt.InvalidInput, match=f"{cause}.*no real synopsis"):
        dt.load_synopsis(saved(tmp_path / "edited", header, arrays))


def places(value):
    """Yield each container of a JSON value with each of its keys."""
    keys = (
        value if isinstance(value, dict) else range(len(value)) if isinstance(value, list) else ()
    )
    for key in keys:
        yield value, key
        yield from places(value[key])


def edited(seed, path):
    rng = np.random.default_rng(seed)
    header, arrays = members(rng.choice(sorted(file.stem for file in STORED.glob("*.synopsis"))))
    if seed % 2:
        every = list(places(header))
        holder, key = every[rng.integers(len(every))]
        holder[key] = NUMBERS[rng.integers(len(NUMBERS))]
    else:
        name = rng.choice(sorted(arrays))
        values = np.frombuffer(arrays[name], "<i8").copy()
        chosen = rng.random(len(values)) < rng.choice([0.02, 0.5, 1])
        values[chosen] = rng.choice([0, -1, 10**6, -(10**12), 2**62, -(2**63)])
        arrays[name] = values.tobytes()
    return saved(path, header, arrays)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("seed", range(24))
@pytest.mark.usefixtures("short_fits")
def test_an_edited_file_gives_a_result_or_one_line(seed, tmp_path):
    path = edited(seed, tmp_path / "edited")
    sample = ["sample", "--size", 5, "--output", tmp_path / "out.csv"]
    for command in (["describe"], sample, ["estimate"]):
        run = dptraj(*command, path)
        assert run.status == 0 or (run.status, run.err.splitlines()[-1][:6]) == (2, "Error:")
