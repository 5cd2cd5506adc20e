"""For `upgrades.py`: the SNR of each count in a checkpoint of release 0.4's `sweep_link`.

That file numbers its pieces in the order of the plan, and a count does not name its SNR. So the
plan is followed again, from the saved results alone. All here is part of that stored format, and
must not change. The first piece that is missing or is not of the expected kind ends the plan.
"""

from __future__ import annotations

import contextlib
import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import special

from .estimators.notes import CONTRADICTED
from .statistics import crossing, intervals
from .statistics.rounds import RoundTotals
from .statistics.totals import ErrorTotals

Document = dict[str, Any]


class _End(Exception):
    """The checkpoint holds no more."""


def error_totals(old: Document, size: int) -> ErrorTotals:
    # Version 1 of `sweep`'s checkpoint did not count bursts. There were at least this many.
    bursts = old.get("bursts", math.ceil(old["errors"] ** 2 / max(old["error_squares"], 1)))
    sums = old["errors"], old["error_squares"], old["most_errors"], bursts
    return ErrorTotals(old["draws"], size, *sums)


def errors_in(count: Document) -> tuple[ErrorTotals, ErrorTotals]:
    """Of its blocks and of its bits."""
    blocks, bits = map(error_totals, (count["blocks"], count["bits"]), count["sizes"])
    return blocks, bits


@dataclass
class Point:
    settings: Document
    goal: float | None
    first_goal: float | None
    is_steered: bool | None = None
    obstacle: str = ""
    expected: float = 0.0  # Examples, by the first look.
    rarest_member: float = 1.0
    pieces: list[tuple[range, Document]] = field(
        default_factory=list
    )  # Counts, with their batches.
    counted: ErrorTotals = field(default_factory=ErrorTotals)
    rounds: RoundTotals = field(default_factory=RoundTotals)
    plain: ErrorTotals = field(default_factory=ErrorTotals)  # The plain examples of its rounds.
    steered_examples: int = 0

    def needed(self, variance: float) -> float:
        return (special.ndtri((1 + self.settings["confidence"]) / 2) / self.goal) ** 2 * variance

    @property
    def spare(self) -> int:
        return int(self.settings["max_examples"] - self.counted.draws - self.steered_examples)

    def _limits(self) -> tuple[float, float]:
        rounds = self.rounds
        variance = rounds.variance_of_a_round / rounds.num_rounds
        return intervals.gamma_limits(variance, rounds.largest_share, self.settings["confidence"])

    def _steered_interval(self) -> intervals.Interval:
        rate, tail = self.rounds.rate, (1 - self.settings["confidence"]) / 2
        if not rate or self.rounds.num_rounds < 2:
            return min(rate, 1.0), 0.0, 1.0
        low, high = self._limits()
        if_all_failed = tail ** (1 / self.rounds.ancestors)
        return min(rate, 1.0), min(rate * low, if_all_failed), min(rate * high, 1.0)

    def closeness(self, goal: float | None) -> float:
        rounds = self.rounds
        if self.is_steered and goal:
            if not rounds.rate or rounds.num_rounds < 2:
                return min(rounds.num_rounds / 4, 0.99) / 2
            low, high = self._limits()
            return min((2 * goal / max(high - low, 1e-100)) ** 2, self._trust)
        if goal is None:
            return self.counted.bursts / 100
        if not self.counted.errors or self.counted.draws < 2:
            return 0.0
        rate, low, high = self.interval()
        return (2 * goal / max(high / rate - low / rate, 1e-100)) ** 2

    @property
    def _trust(self) -> float:
        rounds, rarest = self.rounds, self.rarest_member
        members = rounds.ancestors * max(rarest, 0.05 * rounds.rate) / 5 if rarest < 1 else math.inf
        return min(rounds.num_rounds / 4, 0.1 / rounds.largest_share, members)

    @property
    def _is_contradicted(self) -> bool:
        rate, _, high = self._steered_interval()
        chance, plain = min((high if rate else 0.0) * self.plain.size, 1.0), self.plain
        return bool(plain.bursts and special.bdtrc(plain.bursts - 1, plain.draws, chance) < 1e-3)

    @property
    def is_doubtful(self) -> bool:
        return bool(self.is_steered and (self._is_contradicted or self._trust < 1))

    def interval(self) -> intervals.Interval:
        confidence = self.settings["confidence"]
        if not self.is_steered:
            return intervals.error_rate(self.counted, confidence)
        rate, low, high = self._steered_interval()
        if self.is_doubtful:
            unseen = intervals.share(self.plain.bursts, self.plain.draws, 2 * confidence - 1)[2]
            high = max(high if rate else 0.0, unseen)
        return rate, low, high

    def can_go_on(self, round_size: int) -> bool:
        if not self.is_steered:
            return self.spare > 0
        needed = self.steered_examples / max(self.closeness(self.first_goal), 1e-9)
        is_hopeless = self.rounds.num_rounds >= 16 and needed > 2 * self.settings["max_examples"]
        if not self.rounds.rate:
            is_hopeless = self.rounds.num_rounds >= 8
        return self.spare >= round_size and not is_hopeless

    def review(self, obstacle: str) -> None:
        """After a stage of rounds, it may turn to counting."""
        if not obstacle and self._is_contradicted:
            obstacle = CONTRADICTED
        elif not obstacle and self.rounds.num_rounds >= 8 and self.rounds.rate:
            by_counting = self.needed(1 / max(self._steered_interval()[1], 1e-300))
            by_steering = self.steered_examples * (1 / max(self.closeness(self.goal), 1e-9) - 1)
            obstacle = (
                "steering gained nothing" if by_counting < min(by_steering, self.spare) else ""
            )
        if obstacle and self.spare >= 2:
            self.is_steered, self.obstacle = False, obstacle

    def next_stage(self, done: int) -> int:
        left = done * (1 / max(self.closeness(self.goal), 1e-3) - 1)
        return max(min(math.ceil(0.7 * left), done), 1)


class _Plan:
    def __init__(self, pieces: dict[int, Document], settings: Document) -> None:
        self._pieces, self._next, self._settings = pieces, 0, settings
        self._batch_size: int = settings["batch_size"]
        self._round_size = math.ceil(128 / self._batch_size) * self._batch_size
        self.points: dict[float, Point] = {}
        self._looks: list[Document] = []
        self._pilot: Document | None = None
        self._steers_from_db = math.inf
        is_poor = settings["max_examples"] < 4 * self._round_size
        self._obstacle = "max_examples is too small for steering" if is_poor else ""

    def _take(self, key: str) -> Document | None:
        """The next piece, which must have that key if it was saved."""
        piece, self._next = self._pieces.get(self._next), self._next + 1
        if piece is not None and key not in piece:
            raise _End
        return piece

    def _is_next(self, key: str) -> bool:
        return key in self._pieces.get(self._next, {})

    def _look(self) -> Document:
        if (look := self._take("shares")) is None:
            raise _End
        self._looks.append(look)
        self._obstacle = self._obstacle or look["obstacle"]
        return look

    def _waterfall(self) -> float | None:
        if not self._looks:
            self._look()
        stride = 3.0
        while True:
            shares = {x["snr_db"]: np.mean(np.array(x["shares"]) > 0) for x in self._looks}
            if mixed := [snr for snr, share in shares.items() if 0.1 <= share <= 0.9]:
                return float(max(mixed))
            good = min((snr for snr, share in shares.items() if share < 0.1), default=math.inf)
            bad = max((snr for snr in shares if snr < good), default=-math.inf)
            snr_db = (good + bad) / 2
            if not math.isfinite(snr_db):
                snr_db, stride = bad + stride if math.isfinite(bad) else good - stride, 2 * stride
            if good - bad <= 0.125 or abs(snr_db) > 100:
                return None
            self._look()

    def _prepare_steering(self) -> None:
        if self._pilot or self._obstacle:
            return
        if self._waterfall() is None or self._obstacle:
            self._obstacle = self._obstacle or (
                "no SNR was found at which the link fails on some fades and not on others"
            )
            return
        while self._is_next("shares"):
            self._look()
        if (pilot := self._take("score")) is None:
            raise _End
        self._pilot, self._obstacle = (
            (None, pilot["obstacle"]) if pilot["obstacle"] else (pilot, "")
        )

    def _choose_method(self, snr_db: float, point: Point) -> None:
        point.is_steered = False
        if point.goal is None:
            return
        if not self._obstacle and snr_db < self._steers_from_db:
            known = [look for look in self._looks if look["snr_db"] == snr_db]
            if (look := known[0] if known else self._look())["snr_db"] != snr_db:
                raise _End
            shares = np.array(look["shares"])
            counting = point.needed(shares.var() / shares.mean() ** 2 if shares.any() else math.inf)
            steering = max(point.needed(10.0), 4 * self._round_size)
            if counting <= steering + (self._pilot is None) * (384 + 2 * self._round_size):
                point.expected = counting
                return
            self._steers_from_db = snr_db
        self._prepare_steering()
        if self._obstacle or self._pilot is None:
            point.obstacle = self._obstacle
        else:
            point.is_steered, point.rarest_member = True, self._pilot["rarest_member"]

    def measure(self, snr_db: list[float], goal: float | None) -> None:
        for snr in sorted(snr_db):
            point = self.points.setdefault(snr, Point(self._settings, goal, goal))
            point.goal = goal and min(goal, point.goal or goal)
            if point.is_steered is None:
                self._choose_method(snr, point)
        points = [self.points[snr] for snr in sorted(snr_db)]
        while left := [
            p for p in points if p.can_go_on(self._round_size) and p.closeness(p.goal) < 1
        ]:
            steered = [point for point in left if point.is_steered]
            are_whole = [self._rounds(steered)] + [self._count(p) for p in left if not p.is_steered]
            if not all(are_whole):
                raise _End
            for point in steered:
                point.review(self._obstacle)

    def _rounds(self, points: list[Point]) -> bool:
        wanted, is_whole = [], True
        for point in points:
            done = point.rounds.num_rounds
            size = max(point.next_stage(done) if done else 0, 4 - done)
            wanted.append(min(size, point.spare // self._round_size, 4096))
        for index in range(max(wanted, default=0)):
            if (saved := self._take("points")) is None:
                is_whole = False
                continue
            served = [point for point, size in zip(points, wanted, strict=True) if index < size]
            if len(served) != len(saved["points"]):
                raise _End
            self._obstacle = self._obstacle or saved["obstacle"]
            for point, old in zip(served, saved["points"], strict=True):
                point.rounds += RoundTotals(**old["blocks"])
                sizes = old["plain_examples"], old["blocks_per_example"]
                point.plain += ErrorTotals(*sizes, bursts=old["plain_failures"])
                point.steered_examples += old["examples"]
        return is_whole

    def _count(self, point: Point) -> bool:
        batch_size, is_whole = self._batch_size, True
        done = math.ceil(point.counted.draws / batch_size)
        first_size = max(int(point.expected / 2) // batch_size, math.ceil(16 / batch_size))
        size = min(point.next_stage(done) if done else first_size, 4096)
        batches = range(done, done + min(size, math.ceil(point.spare / batch_size)))
        step = int(np.clip(len(batches) // 64, 1, 16))
        for start in range(0, len(batches), step):
            if (saved := self._take("sizes")) is None:
                is_whole = False
                continue
            point.pieces.append((batches[start : start + step], saved))
            point.counted += errors_in(saved)[0]
        return is_whole

    def find_target(self, index: int, target: float, first_goal: float) -> None:
        if (guess := self._waterfall()) is None:
            good = [look["snr_db"] for look in self._looks if np.mean(look["shares"]) < target]
            guess = min(good, default=self._looks[-1]["snr_db"])
        else:
            if target < 0.05:
                self._prepare_steering()
            if self._pilot and not self._obstacle:
                guess = self._pilot["target_snr_db"][index]
        if self._pilot or not self.points:
            self.measure(_around(guess)[:1], first_goal)
        goal = first_goal
        for _ in range(60):
            rate, lows, highs = np.array([point.interval() for point in self.points.values()]).T
            is_doubtful = np.array([point.is_doubtful for point in self.points.values()])
            known = crossing.Points.of(np.array(list(self.points)), rate, lows, highs, is_doubtful)
            snr_db, low, high = known.interpolated(target)
            if high - low <= 0.3:
                return
            wanted = (
                _around(_next_snr(known, target))[:1] if math.isnan(snr_db) else _around(snr_db)
            )
            if not math.isnan(snr_db) and set(wanted) <= set(self.points):
                ends = np.clip([low, high], snr_db - 0.5, snr_db + 0.5)
                wanted = sorted({*wanted, *_around(ends[0]), *_around(ends[1])})
            if max(map(abs, wanted)) > 100:
                return
            if new := [snr for snr in wanted if snr not in self.points]:
                self.measure(new, first_goal)
                spent = [s for s, p in self.points.items() if not p.can_go_on(self._round_size)]
                if math.isnan(snr_db) and new[0] in spent and len(spent) >= 3:
                    return
                continue
            deciding = {
                snr: point
                for snr in wanted
                if low - 0.5 < snr < high + 0.5
                and (point := self.points[snr]).can_go_on(self._round_size)
            }
            if math.isnan(snr_db) or not deciding:
                return
            reached = max(
                p.goal / math.sqrt(p.closeness(p.goal)) for p in deciding.values() if p.goal
            )
            goal = min(goal, reached) * float(np.clip(0.3 / (high - low), 0.6, 0.95))
            self.measure(list(deciding), goal)


def _around(snr_db: float) -> list[float]:
    below = math.floor(snr_db / 0.5) * 0.5
    return [below, below + 0.5]


def _next_snr(known: crossing.Points, target: float) -> float:
    snr_db, is_below = known.snr_db, known.rate < target
    if is_below.any():
        if first := int(is_below.argmax()):
            return float(snr_db[first - 1 : first + 1].mean())
        return float(snr_db[0]) - 1.5 * min(len(snr_db), 4)
    logs = np.log(known.rate)
    if not (earlier := np.flatnonzero(logs > logs[-1] + 0.4)).size:
        return float(snr_db[-1] + min(1.0 + snr_db[-1] - snr_db[0], 6.0))
    slope = (logs[earlier[-1]] - logs[-1]) / (snr_db[-1] - snr_db[earlier[-1]])
    drop = min(logs[-1] - math.log(target), math.log(10))
    return float(snr_db[-1]) + float(np.clip(drop / slope, 0.5, 6.0))


def counted_points(pieces: dict[int, Document], settings: Document) -> dict[float, Point]:
    """The points of one curve that have counts, by their SNR."""
    plan, targets = _Plan(pieces, settings), settings["target_bler"] or []
    goal = settings["relative_error"] or (0.3 if targets else None)
    with contextlib.suppress(_End):
        plan.measure(settings["snr_db"] or [], goal)
        for index, target in enumerate(targets):
            plan.find_target(index, target, goal or 0.3)
    return {snr_db: point for snr_db, point in plan.points.items() if point.pieces}
