import pytest

from benchmarks.experiments.__main__ import DOCS
from benchmarks.experiments.trials import EXPERIMENTS


@pytest.mark.parametrize("run", EXPERIMENTS)
def test_the_papers_claims_stand_as_the_manual_says(run):
    experiment, page = run(), (DOCS / "experiments.md").read_text()
    for claim, (holds, evidence) in experiment.claims.items():
        assert f"| {claim} | {'yes' if holds else '**no**'} |" in page, evidence
    errors = {name: outcome.error for name, outcome in experiment.pictures.items()}
    for name in errors.keys() & {"joint", "five, joint"}:
        assert errors[name] == min(errors.values())
