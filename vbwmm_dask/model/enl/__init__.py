"""Classical estimators of the equivalent number of looks (ENL), which need no mixture."""
