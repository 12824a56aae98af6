"""Hydraulic constants of soils."""

import re
from dataclasses import dataclass

from hpc_e4dvar.errors import InputError, suggest

FIELD_CAPACITY_SUCTION = 3.3
AIR_DRY_SUCTION = 1e5


@dataclass(frozen=True)
class Texture:
    """A soil with −ψ = suction·(θ/porosity)^(−b) in m and k = ks·(θ/porosity)^(2b+3) in m/s."""

    porosity: float
    suction: float
    ks: float
    b: float

    def moisture_at(self, suction: float) -> float:
        """The soil moisture, m³/m³, that the soil holds against `suction` metres."""
        return self.porosity * min(1.0, (self.suction / suction) ** (1 / self.b))


#: The soil of Tian and Xie (2009).
TWIN_TEXTURE = Texture(0.46, 3.6779, 2.07263e-6, 8.634)

#: Clapp and Hornberger (1978).
TEXTURES = {
    "sand": Texture(0.395, 0.121, 1.76e-4, 4.05),
    "loamy sand": Texture(0.410, 0.090, 1.563e-4, 4.38),
    "sandy loam": Texture(0.435, 0.218, 3.467e-5, 4.90),
    "silt loam": Texture(0.485, 0.786, 7.20e-6, 5.30),
    "loam": Texture(0.451, 0.478, 6.95e-6, 5.39),
    "sandy clay loam": Texture(0.420, 0.299, 6.30e-6, 7.12),
    "silty clay loam": Texture(0.477, 0.356, 1.70e-6, 7.75),
    "clay loam": Texture(0.476, 0.630, 2.45e-6, 8.52),
    "sandy clay": Texture(0.426, 0.153, 2.167e-6, 10.4),
    "silty clay": Texture(0.492, 0.490, 1.033e-6, 10.4),
    "clay": Texture(0.482, 0.405, 1.283e-6, 11.4),
}


def find_texture(name: str) -> Texture:
    """The texture called `name`, in any case and with spaces, hyphens or underscores."""
    key = re.sub(r"[\s_-]+", " ", name.strip().lower())
    if key not in TEXTURES:
        raise InputError(f"model.texture: '{name}' is not a texture. {suggest(key, TEXTURES)}")
    return TEXTURES[key]
