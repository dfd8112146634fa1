"""Objects and links: what level 0 holds beside vertices, and pyramids that keep them.

See `zvnumba.engine.seam` for the contract with the stages that serve every geometry.
"""

from zvnumba.engine.topology.coarse import build_levels
from zvnumba.engine.topology.cross_level import link_levels
from zvnumba.engine.topology.level_zero import prepare

__all__ = ["build_levels", "link_levels", "prepare"]
