"""Road emissions by link, hour, class, age and pollutant, from counts or from fuel use."""
