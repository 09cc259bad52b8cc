"""From ARMA coefficients to spectra, band power and poles. Pure JAX."""
