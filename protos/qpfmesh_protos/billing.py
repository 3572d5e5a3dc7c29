"""What a batch may cost, and what it did cost.

Each paid call is charged at its worst case before it is made, and corrected once the vendor has
said what it billed. So a crash at any moment leaves the call counted.
"""

import math
import secrets
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, replace
from typing import Protocol

from qpfmesh_protos.engine import Engine, Settings
from qpfmesh_protos.errors import AllowanceError, BudgetError, CredentialsError, InputError
from qpfmesh_protos.problems import Answer, Subproblem

_ROUNDING = 1e-9


@dataclass(frozen=True)
class Allowance:
    """The most that one batch may cost, over all tries."""

    subproblems: float = math.inf
    device_seconds: float = math.inf


UNLIMITED = Allowance()


@dataclass(frozen=True)
class Charge:
    """One paid call, or one task's free work. A later charge with the same id replaces it."""

    id: str
    subproblems: int = 0
    calls: int = 0  # that cost money
    device_seconds: float = 0.0
    confirmed: bool = True  # False while the figures are a worst case
    worker: str = ""  # `lab/id`, on a mesh
    note: str = ""  # a warning for the job
    # The rest lets another worker find the call at its vendor.
    order: str = ""  # the digest of what was sent
    vendor_job: str = ""  # the vendor's id, once known
    account: str = ""  # a digest that tells accounts apart
    older_jobs: tuple[str, ...] = ()  # in the account before it, where there are no labels

    @property
    def lab(self) -> str:
        return self.worker.partition("/")[0]

    def unbilled(self) -> "Charge":
        return replace(self, subproblems=0, calls=0, device_seconds=0.0, confirmed=True)


def charge_for(answers: Sequence[Answer], paid: bool, id: str = "", worker: str = "") -> Charge:
    """What answers that come with no bill say of their own cost."""
    seconds = sum(each.device_seconds for each in answers if 0 < each.device_seconds < math.inf)
    return Charge(id, len(answers), len(answers) * paid, seconds, worker=worker)


def summed(charges: Sequence[Charge], id: str = "") -> Charge:
    return Charge(
        id,
        sum(each.subproblems for each in charges),
        sum(each.calls for each in charges),
        sum(each.device_seconds for each in charges),
        all(each.confirmed for each in charges),
        note=next((each.note for each in charges if each.note), ""),
    )


class SpendingCap(Protocol):
    """A service's own limit, across all its jobs."""

    @property
    def seconds_left(self) -> float: ...
    def check(self, subproblems: int, device_seconds: float) -> None: ...
    def reserve(self, subproblems: int, device_seconds: float | None, charge: str) -> None: ...
    def correct(self, charge: Charge, *, reopened: bool = False) -> None: ...


class Bill:
    """One batch's charges, those of earlier tries included.

    `store(place, charge, new)` makes a charge durable. For a new one it raises if it cannot.
    """

    def __init__(
        self,
        allowance: Allowance = UNLIMITED,
        *,
        worker: str = "",
        earlier: Sequence[Charge] = (),
        store: Callable[[int, Charge, bool], None] = lambda place, charge, new: None,
    ) -> None:
        self.charges = list(earlier)
        self.cap: SpendingCap | None = None
        self.clean_ups: list[Callable[[], None]] = []  # to call once the answers are safe
        self._allowance = allowance
        self._key = secrets.token_hex(16)
        self._worker = worker
        self._store = store

    @property
    def allowance_left(self) -> Allowance:
        return Allowance(
            self._allowance.subproblems - sum(each.subproblems for each in self.charges),
            self._allowance.device_seconds - sum(each.device_seconds for each in self.charges),
        )

    @property
    def seconds_left(self) -> float:
        """Under both the allowance and the cap."""
        capped = self.cap.seconds_left if self.cap else math.inf
        return min(self.allowance_left.device_seconds, capped)

    def check(self, subproblems: int, device_seconds: float) -> None:
        """Raise BudgetError unless so much more can be afforded."""
        left = self.allowance_left
        if subproblems > left.subproblems:
            raise AllowanceError(
                f"the next round takes {subproblems} paid subproblems, "
                f"and the budget has {max(left.subproblems, 0):g} left"
            )
        if device_seconds > left.device_seconds + _ROUNDING:
            raise AllowanceError(
                f"the next round may take {device_seconds:.3g} device seconds, "
                f"and the budget has {max(left.device_seconds, 0):.3g} left"
            )
        if self.cap:
            self.cap.check(subproblems, device_seconds)

    def open(
        self,
        subproblems: int,
        worst_seconds: float | None,
        *,
        calls: int = 1,
        order: str = "",
        account: str = "",
        older_jobs: tuple[str, ...] = (),
    ) -> Charge:
        """Charge a call that is about to be made. None is a worst case that nobody knows."""
        self.check(subproblems, worst_seconds or 0.0)
        place = len(self.charges)
        charge = Charge(
            f"{self._key}-{place}",
            subproblems,
            calls,
            worst_seconds or 0.0,
            confirmed=False,
            worker=self._worker,
            order=order,
            account=account,
            older_jobs=older_jobs,
        )
        if self.cap:
            self.cap.reserve(subproblems, worst_seconds, charge.id)
        try:
            self._store(place, charge, True)
        except BaseException:
            if self.cap:
                self.cap.correct(charge.unbilled())
            raise
        self.charges.append(charge)
        return charge

    def update(self, charge: Charge) -> Charge:
        place = [each.id for each in self.charges].index(charge.id)
        if charge != (before := self.charges[place]):
            self.charges[place] = charge
            self._store(place, charge, False)
            if self.cap and charge.confirmed != before.confirmed:
                self.cap.correct(charge, reopened=before.confirmed)
        return charge

    def clean_up(self) -> None:
        while self.clean_ups:
            self.clean_ups.pop()()

    @contextmanager
    def applied(self) -> Iterator[None]:
        token = _CURRENT.set(self)
        try:
            yield
        finally:
            _CURRENT.reset(token)


_CURRENT: ContextVar[Bill] = ContextVar("bill")


@contextmanager
def current_bill() -> Iterator[Bill]:
    """That of the solve in progress. An engine that is called directly gets one without limits."""
    if bill := _CURRENT.get(None):
        yield bill
    else:
        yield (bill := Bill())
        bill.clean_up()


def solve_on_bill(
    engine: Engine, batch: Sequence[Subproblem], settings: Settings, bill: Bill
) -> list[Answer]:
    """An engine that itemises writes the bill itself. For any other, the batch is one charge."""
    able = engine.describe()
    if able.itemises:
        with bill.applied():
            return engine.solve(batch, settings)
    quote = engine.quote(batch, settings)
    calls = (quote.calls if quote else len(batch)) if able.paid else 0
    charge = bill.open(len(batch), quote.worst_seconds if quote else None, calls=calls)
    try:
        answers = engine.solve(batch, settings)
    except (InputError, CredentialsError, BudgetError):  # any other failure may have been billed
        bill.update(charge.unbilled())
        raise
    seconds = charge_for(answers, able.paid).device_seconds
    bill.update(replace(charge, device_seconds=seconds, confirmed=True))
    return answers
