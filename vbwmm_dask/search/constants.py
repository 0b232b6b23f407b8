"""Every constant that decides what the search finds. docs/accuracy.md shows what each is worth.

None has a unit of the data: each counts pixels, or is relative to the scene's own noise.
"""

# A segment of this many pixels is nearly free of speckle, and still smaller than a field.
SEGMENT_PIXELS = 120
# A small scene takes smaller segments, so that there are enough to estimate covariances from.
LEAST_SEGMENTS = 500
# A cell mixes covers if the steps to and from it agree by this multiple of the median step.
STEEP = 15.0
# Enough components for a legend of 15 covers, the ones that nobody listed, and their variants.
N_COMPONENTS = 32

# What a segment gains, in nats, by sharing a cover with all that surrounds it.
COUPLING = 3.3
# How many rings of neighbours surround it. The second one holds patchy covers together.
REACH = 2
# How far a step between neighbours loosens their tie, at the median step.
CONTRAST = 1.0
# The weight of its like neighbours in a segment's coordinates.
SMOOTHING = 1.0
# No cover is tighter than this share of the variance between like neighbours.
FLOOR = 0.3

# The energy, in nats, that one more class must save; `detail` divides it.
CLASS_PRICE = 0.06
# The same for one more component. Below it, components only share out a cover's speckle.
COMPONENT_PRICE = 0.002

# Components are twins within this many variances of a segment's speckle.
TWINS = 32.0
# What the search found weighs this many times a component's pixels, as its prior. Left to itself,
# the spatial prior lets a few of many similar components swallow the rest.
ANCHOR = 3.0
# A component is a border if less than this share of it is interior, and it is a blend of others.
THIN = 0.15
# Below this share of the sample, such a thin component is a leftover.
TRACE = 2e-3
# A cover keeps a class, however rare, if it lies this far from all else, in nats per look.
DISTINCT = 1.0
# Unless its pixels scatter this many times as widely as is usual: those are unrelated outliers.
LOOSEST = 2.0
