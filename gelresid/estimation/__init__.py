"""The saddle point of the GEL criterion, and the matrices of its asymptotics."""
