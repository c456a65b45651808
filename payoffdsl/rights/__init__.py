"""Fits a rule for each right, and writes it into the graph as comparisons. Start with `policy`.

A *decision* is one right on one date. Its *features* are what is known by then, and its *gain* on
a path is what the party wins by exercising. An *index* is a weighted sum of *terms*, which are
fixed functions of the features. An *edge* holds where an index is at least zero, a *flag* where a
count is at least some value, and a *rule* joins those by `and`, `or` and `not`.
"""
