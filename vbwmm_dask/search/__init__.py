"""From a sample of the scene to the mixture's first components, and the covers that group them.

Start at `initialisers`. A *component* is one Wishart density. A *cover* is a kind of ground, which
may take several components. A *level* is one grouping of the components into covers, and there is
one for each number of classes, in a tree.
See docs/model.md, "Finding the classes".
"""
