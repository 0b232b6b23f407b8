"""From a block's matrix planes to its features: mask, filter, repair and ln|C|."""
