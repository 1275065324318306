RUN := scripts/with-firedrake
PYTEST := python -m pytest -q

.PHONY: demo test lint benchmark

demo:
	$(RUN) python -m demos.plate

test:
	$(RUN) $(PYTEST) -n auto --maxprocesses 4 --dist loadfile -m "parallel[1]"
	$(RUN) mpiexec -n 2 $(PYTEST) -p no:cacheprovider -m "parallel[2]"
	$(RUN) mpiexec -n 3 $(PYTEST) -p no:cacheprovider -m "parallel[3]"

lint:
	$(RUN) ruff check .
	$(RUN) ruff format --check .
	$(RUN) mypy

benchmark:
	$(RUN) python -m benchmarks
