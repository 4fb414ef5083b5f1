"""
A first field
=============

Simulate the slant delays of Hong Kong's network, solve for the water vapour, and score it against the truth.
"""

import gnss_tomo_gpu as gt

slants, truth = gt.simulate()
field = gt.solve(slants).assign_attrs(comment="Simulated data")  # which its pictures then say

scores = gt.validate(field, truth)
print(scores.query("part == 'layer means'")[["field", "rmse", "unit"]])

# %%
# The plume is 2.8 km up. Delays place it well on the map, and spread it in height.

figure = gt.plot_slices(field, heights=[1300, 2800], variable="anomaly")
figure.savefig("first_field.png")
