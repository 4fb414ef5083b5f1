"""Physical constants. Refractivity constants are those of Bevis et al. (1994), J. Appl. Meteor. 33, 379."""

K2_PRIME = 22.1  # K/hPa; k2 less the share of vapour that the hydrostatic delay already holds
K3 = 3.739e5  # K²/hPa
WATER_VAPOUR_GAS_CONSTANT = 461.5  # Rv, J/(kg K)
LIQUID_WATER_DENSITY = 1000.0  # kg/m³
ZERO_CELSIUS_K = 273.15

EARTH_RADIUS_M = 6_371_000.0  # mean radius

STANDARD_PRESSURE_HPA = 1013.25  # at sea level, in the ICAO standard atmosphere
STANDARD_TEMPERATURE_K = 288.15
STANDARD_LAPSE_RATE_K_PER_M = 0.0065
STANDARD_PRESSURE_EXPONENT = 5.25588  # g / (Rd × lapse rate)

WET_SCALE_HEIGHT_M = 2000.0  # typical e-folding height of water vapour
SATURATION_PER_KELVIN = 0.06  # the share by which saturated refractivity grows
HYDROSTATIC_K_PER_M = 0.034163  # g / Rd: over the virtual temperature, the share by which pressure falls in a metre

STANDARD_GRAVITY = 9.80665  # m/s², which defines geopotential height
