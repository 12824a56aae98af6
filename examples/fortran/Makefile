template/wind: wind.f90
	gfortran -O2 $$(nf-config --fflags) -o $@ $< $$(nf-config --flibs)
