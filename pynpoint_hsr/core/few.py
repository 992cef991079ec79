"""What a sequence can show of its own noise, by its number of frames or samples."""

#: With fewer frames, short-lived speckles do not average out, and no frame is the usual one.
FEW_FRAMES = 8
#: With fewer samples, a pixel's scatter is known better from the star's light than from its values.
FEW_SAMPLES = 12
#: From this many, a pixel's neighbours predict it, and a planet hardly changes its median.
ENOUGH_SAMPLES = 20
