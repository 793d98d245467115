from support.world import no_wall_clock  # noqa: F401
