from mvdist._arrays import Floats, Indices

def windows(
    lower: Floats,
    upper: Floats,
    shift: Floats | None,
    df: float,
    tolerance: float,
    complement: bool,
    sharpness: float,
) -> tuple[Floats, Floats]: ...
def at_nodes(
    lower: Floats,
    upper: Floats,
    width: Floats,
    shift: Floats | None,
    facts: Floats,
    df: float,
    owner: Indices,
    nodes: Floats,
) -> tuple[Floats, Floats]: ...
def log_marginals(lower: Floats, upper: Floats, width: Floats, outside: bool) -> Floats: ...
