# Each target does all the set-up it needs: see scripts/with-firedrake.
RUN = scripts/with-firedrake

.PHONY: demo test lint bench

demo:
	$(RUN) demo python3 demos/convection_diffusion.py
	$(RUN) demo python3 demos/hodge_laplace.py

test:
	$(RUN) demo,test python3 -m pytest -n 2 --dist worksteal -m 'parallel[1]'
	$(RUN) demo,test mpiexec -n 3 python3 -m pytest -q -m 'parallel[3]'

# Choose some by name:  make bench BENCHMARKS="darcy maxwell"
BENCHMARKS = reassembly first_call transport accuracy darcy maxwell iterations scale \
	hodge_laplace spacetime upwinding_cost upwinding_accuracy physical_weights
bench:
	for name in $(BENCHMARKS); do echo "== $$name"; $(RUN) demo,bench python3 benchmarks/$$name.py || exit; done

lint:
	$(RUN) lint python3 -m ruff check .
	$(RUN) lint python3 -m mypy
