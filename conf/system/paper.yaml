tx: [8, 8]            # horizontal, vertical
rx: [4, 4]
irs: [16, 16]
tx_chains: 4
rx_chains: 4
tx_analog: fully_connected   # sub_connected, digital, or module.Class; system.tx_analog.FIELD= sets an argument
rx_analog: fully_connected
streams: 4
subcarriers: 1
bandwidth_hz: 200.0e+6
carrier_hz: 28.0e+9   # for data=geometry, for squint, and for a surface that depends on frequency
squint: null          # array responses follow each subcarrier's frequency; null decides from the sizes
power_dbm: 40.0       # in all, split evenly over the subcarriers
noise_dbm: -91.0      # on each subcarrier
snr_db: null          # if set, power_dbm becomes noise_dbm + snr_db
spacing: 0.5          # wavelengths
irs_spacing: null     # the IRS's own [horizontal, vertical]; null is spacing
irs_pattern: null     # q, for elements with the gain G cos^q; null is isotropic
irs_gain: null        # that G: directivity, 2 (q + 1); area, 4 pi dx dy; null is the directivity, capped by the area
irs_bits: null        # null is continuous
analog_bits: null
