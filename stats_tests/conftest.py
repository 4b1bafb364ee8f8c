"""Statistical tests, with OpenDP's real noise. Run them with `pytest stats_tests -n 2`.

Each test's docstring gives its false-alarm rate, which is at most 1e-6, or says that it is exact.
A test that must catch a bug misses it with at most that probability. So a failure is a finding:
never run a test again to make it pass.
"""

from opendp.mod import enable_features

enable_features("contrib", "honest-but-curious")
