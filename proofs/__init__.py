"""The machine checks that go with the proofs in this folder. `README.md` is the index."""
