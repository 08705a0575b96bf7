"""A layer of rock on the grid of SPE10: 220 rows along y of 60 cells along x, each 20 by 10 feet."""

import numpy as np
from scipy.ndimage import gaussian_filter

SHAPE = (220, 60)


def permeability(path=None):
    """Return the layer in millidarcy, from `channels` or from a file.

    The file holds 220 lines of 60 numbers, or is spe_perm.dat of model 2, whose last layer is taken.
    """
    if path is None:
        return channels()
    values = np.loadtxt(path)
    if values.size == 3 * 85 * np.prod(SHAPE):
        return values.reshape(3, 85, *SHAPE)[0, -1]
    if values.shape != SHAPE or not (values > 0).all():
        raise ValueError(f"{path} must hold 220 lines of 60 positive numbers, or be SPE10's spe_perm.dat.")
    return values


def channels(seed=0):
    """Make winding channels of sand in mudstone, over about seven orders of magnitude."""
    random = np.random.default_rng(seed)

    def noise(shape, width):
        field = gaussian_filter(random.standard_normal(shape), width, mode="wrap")
        return (field - field.mean()) / field.std()

    is_sand = np.zeros(SHAPE, dtype=bool)
    for start in np.linspace(4, 56, 6):
        centre = start + 6 * noise(SHAPE[0], 12)
        half_width = 2 + 0.6 * noise(SHAPE[0], 6)
        is_sand |= abs(np.arange(SHAPE[1]) - centre[:, None]) < half_width[:, None]
    return 10 ** (np.where(is_sand, 2.7, -0.7) + 0.55 * noise(SHAPE, (1.6, 0.8)))
