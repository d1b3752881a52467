import pytest

from tests.papers.figures import published


@pytest.mark.parametrize(
    "figure",
    [figure for figure in published() if not figure.slow],
    ids=lambda figure: f"{figure.paper.split()[0]} {figure.table.split(':')[0]} {figure.label}",
)
def test_published_figure(figure):
    assert figure.fault(float(figure.ours())) is None


@pytest.mark.parametrize(
    ("label", "verdict"),
    [
        ("Poisson(10000) x lognormal(1, 3), wavelet", "the paper is right"),
        ("Poisson(10000) x lognormal(1, 3), single loss", "ours is right"),
        ("tau 128", "ours is nearer"),
    ],
)
def test_a_mismatch_says_who_is_right(label, verdict):
    (figure,) = (figure for figure in published() if figure.label == label)
    assert figure.who_is_right(float(figure.ours())) == verdict
