"""The VE step on one block: responsibilities, and the sufficient statistics under them."""
