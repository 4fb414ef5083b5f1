"""
A first field
=============

Simulate the slant delays of Hong Kong's network, solve for the water vapour, and score it against the truth.
"""

import gnss_tomo_gpu as gt

slants, truth = gt.simulate()
field = gt.solve(slants)

scores = gt.validate(field, truth)
print(scores.query("part == 'layer means'")[["field", "rmse", "unit"]])

# %%
# The delays have moved the first guess towards the simulated plume, which is 2.8 km up.

figure = gt.plot_slices(field, heights=[1300, 2800], variable="departure")
figure.savefig("first_field.png")
