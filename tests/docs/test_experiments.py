import pytest

from benchmarks.experiments.__main__ import DOCS
from benchmarks.experiments.trials import EXPERIMENTS

VERDICTS = {
    "noise_growth": {
        "Noise grows into false structure": True,
        "Edges come before interiors": True,
        "A fractional throw gives a smoother sky": True,
        "A fractional throw converges more slowly": False,
        "CG's residual falls, then oscillates": True,
    },
    "one_pixel": {
        "A small ε amplifies one bad pixel": True,
        "One bad pixel repeats at every throw": True,
        "A fractional throw smears the copies": True,
    },
    "median_filter": {
        "The median filter removes the false structure": True,
        "Landweber does worse than Lavrentiev": True,
        "CG converges faster": True,
        "No ε makes Fourier inversion good with noise": True,
    },
    "halo": {
        "The filter weakens artefacts in a halo": True,
        "So does a median of five throws at the end": True,
        "A median at every iteration is better still": True,
        "Median and clipped mean do about as well": True,
    },
    "nebula": {
        "The filter blurs, and several throws do not": True,
        "Several throws show the faint nebula better": True,
        "A large throw needs few iterations": True,
    },
}


@pytest.mark.parametrize("run", EXPERIMENTS)
def test_the_papers_claims_get_their_verdicts(run):
    experiment = run()
    assert {claim: holds for claim, (holds, _) in experiment.claims.items()} == VERDICTS[run.__name__]
    errors = {name: outcome.error for name, outcome in experiment.pictures.items()}
    for name in errors.keys() & {"joint", "five, joint"}:
        assert errors[name] == min(errors.values()), errors


def test_the_manual_gives_those_verdicts():
    page = (DOCS / "experiments.md").read_text()
    for claims in VERDICTS.values():
        for claim, holds in claims.items():
            assert f"| {claim} | {'yes' if holds else '**no**'} |" in page
