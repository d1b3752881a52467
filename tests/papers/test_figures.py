import pytest

from tests.papers.figures import published


@pytest.mark.parametrize(
    "figure", published(), ids=lambda figure: f"{figure.paper.split()[0]} {figure.table.split(':')[0]} {figure.label}"
)
def test_published_figure(figure):
    assert figure.fault(float(figure.ours())) is None
