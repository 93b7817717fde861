import pytest

from helics_mase.estimation.ams import Ams


@pytest.fixture
def exchanges(monkeypatch):
    """Every request that an area gets, with its reply."""
    seen, answer = [], Ams.answer

    def listen(self, request):
        seen.append((self, request, answer(self, request)))
        return seen[-1][2]

    monkeypatch.setattr(Ams, "answer", listen)
    return seen
