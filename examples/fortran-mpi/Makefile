# MPIFORT must belong to the MPI that mpi4py loads. With no fused multiply-adds, a cell has the same
# bits wherever it lies in its tile.
MPIFORT ?= mpifort

libsea.so: sea.f90
	$(MPIFORT) -O2 -ffp-contract=off -fPIC -shared -o $@ $<
