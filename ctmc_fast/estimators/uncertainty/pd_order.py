"""Whether one-year PDs are positive and rise with the grade, as supervisors expect."""

import itertools

from ...base import labels
from ...base.errors import listing
from ...base.hints import Label
from ...base.notes import Note
from ...models.chain import MarkovChain

_TINY_PD = 1e-6
_TIE = 1 + 1e-9  # The ratio up to which two PDs differ only by rounding.
_MOST_NAMED = 4

Inversions = tuple[tuple[Label, Label], ...]


def one_year_pds(chain: MarkovChain) -> dict[Label, float]:
    """From best to worst, leaving out default, grades with no data, and exits such as repayment."""
    default = chain._rates.default
    if default is None:
        return {}
    chances = chain.default_probability(1.0).tolist()
    exits = labels.exits_among(chain.states, default, chain.generator)
    grades = [i for i, chance in enumerate(chances) if i != default and chance >= 0 and i not in exits]
    return {chain.states[i]: chances[i] for i in grades}


def inversions(pds: dict[Label, float]) -> Inversions:
    """Neighbouring grades of which the better has the higher PD."""
    return tuple((better, worse) for better, worse in itertools.pairwise(pds) if pds[better] > _TIE * pds[worse])


def name_inversions(pairs: Inversions, most: int = 8) -> str:
    return listing((f"{better} is above {worse}" for better, worse in pairs), most)


def pd_order_notes(chain: MarkovChain) -> list[Note]:
    """A note, if one-year PDs are zero, nearly so, or out of order."""
    pds = one_year_pds(chain)
    tiny = [grade for grade, chance in pds.items() if chance < _TINY_PD]
    pairs = tuple((better, worse) for better, worse in inversions(pds) if better not in tiny)
    faults = []
    if tiny:
        size = f"below {_TINY_PD:.4%}" if any(pds[grade] for grade in tiny) else "zero"
        faults.append(f"{size} for {listing(tiny, _MOST_NAMED)}")
    if pairs:
        faults.append(f"out of order: {name_inversions(pairs, _MOST_NAMED)}")
    if not faults:
        return []
    remedy = "Use `fit_smooth` for PDs that are positive and rise with the grade."
    return [Note(f"One-year PDs are {', and '.join(faults)}. {remedy}", code="pd_order")]
