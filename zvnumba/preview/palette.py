"""The colours themselves: the ramp, the hues of labels, and the named classes."""

import colorsys

import numpy as np

Rgb = tuple[int, ...]

BACKGROUND = (24, 27, 33)
ABSENT = (128, 128, 128)
PLAIN = (226, 218, 204)
_RAMP_STOPS = np.array(
    [(58, 62, 170), (44, 134, 214), (52, 190, 170), (150, 214, 90), (250, 214, 70), (240, 96, 60)]
)
RAMP = np.stack(
    [np.interp(np.linspace(0, 5, 256), range(6), stops) for stops in _RAMP_STOPS.T], axis=1
).astype(np.uint8)
_LAS_CLASSES = {
    0: ("never classified", (170, 170, 180)),
    1: ("unassigned", (205, 205, 205)),
    2: ("ground", (196, 160, 112)),
    3: ("low vegetation", (186, 220, 120)),
    4: ("medium vegetation", (112, 192, 92)),
    5: ("high vegetation", (52, 150, 72)),
    6: ("building", (232, 92, 76)),
    7: ("low noise", (255, 70, 220)),
    9: ("water", (72, 142, 238)),
    10: ("rail", (150, 104, 206)),
    11: ("road surface", (118, 122, 136)),
    13: ("wire guard", (250, 236, 130)),
    14: ("wire conductor", (250, 210, 50)),
    15: ("transmission tower", (250, 150, 40)),
    17: ("bridge deck", (110, 214, 220)),
    18: ("high noise", (214, 110, 255)),
}
_OTHER_CLASSES = ((255, 170, 200), (120, 80, 230), (255, 255, 255), (0, 150, 150), (170, 40, 120))
NODE_TYPES = {0: "undefined", 1: "soma", 2: "axon", 3: "basal dendrite", 4: "apical dendrite"}

# Steps of the golden angle keep neighbouring values far apart in hue.
HUES = (
    np.array(
        [
            colorsys.hsv_to_rgb((0.58 + 0.381966 * i) % 1, (0.62, 0.78, 0.46)[i % 3], 0.98)
            for i in range(251)
        ]
    )
    * 255
).astype(np.uint8)


def hue(value: int) -> Rgb:
    """Return the colour of a label that has no customary one."""
    return tuple(HUES[value % len(HUES)].tolist())


def las_class(value: int) -> tuple[str, Rgb]:
    """Return the name and the colour of an ASPRS class."""
    if value not in _LAS_CLASSES:
        return str(value), _OTHER_CLASSES[value % len(_OTHER_CLASSES)]
    name, color = _LAS_CLASSES[value]
    return f"{value} {name}", color
