"""The residuals' distribution carried to the outcome: means, quantiles and effects."""
