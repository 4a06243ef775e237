"""Choose between the two engines, and run either again on a book with the same obligors."""

from typing import TypeAlias

from ..base import checks
from ..base.errors import InputError, warn
from ..base.hints import Executor
from ..base.notes import Note
from ..kernels.base.jit import Array
from .integration import run as integration
from .integration.run import Integration
from .model.options import Options
from .packing.book import Prepared
from .sampling import sampler
from .sampling.replay import Drawn

ENGINES = ("auto", "integrate", "simulate")
USUAL_PRECISION = 0.0025
SEEDS = sampler.SEEDS

Finished: TypeAlias = Drawn | Integration


def checked_engine(engine: str, importance_sampling: bool | None) -> str:
    """One who turns importance sampling off wants scenarios."""
    engine = checks.choice(engine, "engine", ENGINES)
    is_plain = importance_sampling is not None and not importance_sampling
    if is_plain and engine == "integrate":
        raise InputError("`importance_sampling=False` is for a simulation, so it cannot go with `engine='integrate'`.")
    return "simulate" if is_plain else engine


def first_engine(engine: str, *, has_precision: bool, scenarios: int | None) -> str:
    """The one that a run tries first. Only the book can tell whether an integration must give way."""
    has_room = scenarios is None or scenarios >= integration.FEWEST_PATHS
    if engine == "integrate" and not has_room:
        raise InputError(
            f"`engine='integrate'` needs room for {integration.FEWEST_PATHS} paths of the factors, "
            f"but `scenarios` allows only {scenarios}."
        )
    if engine != "auto":
        return engine
    return "integrate" if has_precision and has_room else "simulate"


def prepared_in(finished: Finished) -> Prepared:
    return finished.replay.prepared if isinstance(finished, Drawn) else finished.integrator.prepared


def run(prepared: Prepared, options: Options, seeds: Array) -> Finished:
    """The `options` are the book's own, with their executor."""
    insist = options.engine == "integrate"
    has_precision = options.precision is not None
    if first_engine(options.engine, has_precision=has_precision, scenarios=options.scenarios) == "integrate":
        found = integration.integrate(prepared, int(seeds[0]), options.executor, insist=insist)
        if isinstance(found, Integration):
            return found
        if insist:
            note = Note(f"The losses were simulated, and not integrated, since {found}.", code="simulated_instead")
            prepared.held_notes.notes.append(note)
            warn(note)
    return sampler.sample(prepared, options, seeds)


def again(first: Finished, prepared: Prepared, executor: Executor | None = None) -> Finished:
    """On the same factors."""
    if isinstance(first, Drawn):
        return sampler.repeat(first.replay, prepared, executor=executor)
    return integration.again(first, prepared, executor)
