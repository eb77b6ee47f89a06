"""From text and a data frame to arrays and a differentiable residual."""
