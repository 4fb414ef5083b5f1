"""
A comparison of methods
=======================

Score three schemes on the same samples: against the simulated truth, and at stations that are left out.
"""

import gnss_tomo_gpu as gt

epochs = {"start": "2024-05-20T12:00", "end": "2024-05-23T12:00", "step": "18h", "window": "10min"}
slants, truth = gt.simulate(**epochs)
schemes = {"optimal": "optimal", "hull": "hull", "idw, 8 neighbours": {"method": "idw", "neighbours": 8}}
comparison = gt.compare(slants, schemes, model=truth, leave_out=3, **epochs)
print(comparison)

# %%
# The page has every table and picture. Each picture can be had alone too.

gt.write_comparison(comparison, "comparison.html")
gt.plot_comparison(comparison, "errors").savefig("comparison.png")
