"""
An InSAR correction
===================

The wet delay along a radar's line of sight, from every node of a terrain, on two passes. Their difference is what the
vapour adds to an interferogram. The air and the hill are simulated.
"""

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr

import gnss_tomo_gpu as gt

passes = ["2024-05-20T10:00", "2024-05-20T12:00"]
slants, truth = gt.simulate(start=passes[0], end=passes[1], step="2h", window="10min")
field = gt.solve(slants, times=passes)

grid = xr.Dataset(coords={"latitude": np.linspace(22.25, 22.5, 120), "longitude": np.linspace(113.95, 114.3, 160)})
hill_m = 900 * np.exp(-((grid.latitude - 22.41) ** 2 + (grid.longitude - 114.12) ** 2) / 0.04**2)
hill_m.to_dataset(name="elevation").to_netcdf("terrain.nc")

sight = {"azimuth_deg": 260, "elevation_deg": 51}  # of the satellite, on an ascending pass
delays = gt.predict_delay_map(field, "terrain.nc", passes, **sight)
gt.write_result(delays, "delays.nc")  # GDAL opens NETCDF:delays.nc:swd

# %%
# The truth gives delays too, so we can see how much of the signal the correction takes away.

true_delays = gt.predict_delay_map(truth, "terrain.nc", passes, **sight)
true_mm, predicted_mm = (1000 * each["swd"].diff("time").squeeze(drop=True) for each in (true_delays, delays))
print(f"Spread: {true_mm.std():.1f} mm before the correction, and {(true_mm - predicted_mm).std():.1f} mm after it")

titles = xr.Variable("map", ["truth (simulated)", "prediction", "what is left"])
maps = xr.concat([true_mm, predicted_mm, true_mm - predicted_mm], titles)
maps.plot(col="map", cmap="BrBG", cbar_kwargs={"label": "Change of the wet delay (mm)"}).set_titles("{value}")
plt.gcf().savefig("insar_correction.png")
plt.close()
