"""What a reader may learn of some counts whose total is known, so that no small one follows.

The choice of what to hide is itself a clue. So the rule plays a reader who asks a fixed list of
questions, such as "is this count 11 or more?". It answers only if no possible answer would settle
a sensitive count, which it can tell from the earlier answers alone. A refusal then says nothing.
This is simulatable auditing (Kenthapadi, Mishra and Nissim, 2005).

The reader's knowledge is always a range for each count, and the total. If an answer leaves a count
two values, the total leaves two to every other count that was still open. So only an answer that
would leave one value needs to be checked.
"""

from collections.abc import Sequence


class Reader:
    """The ranges that a reader knows for the `counts`, each in a group of known size.

    A count is sensitive if it is from 1 to `least` - 1, if it leaves so few of its group, or if it
    is `secret` and not zero. `pooled` is the joint count and size of any groups whose own sizes are
    hidden, about which nothing is asked.
    """

    def __init__(
        self,
        counts: Sequence[int],
        sizes: Sequence[int],
        secret: Sequence[bool],
        least: int,
        pooled: tuple[int, int] = (0, 0),
    ) -> None:
        # The total may be sensitive too. So all who were not counted make a last row, and the rows
        # add up to the number of people, which is known.
        people = sum(sizes) + pooled[1]
        self.counts = [*counts, pooled[0], people - sum(counts) - pooled[0]]
        self.sizes = [*sizes, pooled[1], people]
        self.secret = [*secret, False, False]
        self.least = least
        self.pool = len(counts)
        self.low = [0] * len(self.counts)
        self.high = list(self.sizes)
        self.open = {row for row, size in enumerate(self.sizes) if size}
        # How far the total is above the sum of the lower ends, and below that of the upper ends.
        self.above = self.below = people
        self._learn([self.pool + 1])
        self._learn(range(self.pool))

    def span(self, row: int) -> tuple[int, int]:
        """The least and the most that a count can be, given the others and the total."""
        low, high = self.low[row], self.high[row]
        return max(low, high - self.below), min(high, low + self.above)

    def _learn(self, rows: Sequence[int]) -> None:
        # 1. Ask whether each count is zero, or small. Ask the same about the rest of its group.
        for limit in (1, self.least):
            for row in rows:
                self._ask(row, limit)
            for row in rows:
                self._ask(row, self.sizes[row] - limit + 1)

        # 2. Sort the other counts roughly, by asking about limits that double.
        plain = [row for row in rows if not all(self._is_sensitive(row, v) for v in self.span(row))]
        for row in plain:
            limit = 2 * self.least
            while limit <= self.span(row)[1]:
                self._ask(row, limit)
                limit *= 2

        # 3. Tell them, from the largest down. Stop at one that would give a sensitive count away,
        #    or whose neighbour would, so that the stop leaves it two values. The rest stay hidden.
        for row in sorted(plain, key=lambda row: (self.low[row], self.sizes[row], row))[::-1]:
            low, high = self.span(row)
            count = self.counts[row]
            nearby = range(max(count - 1, low), min(count + 1, high) + 1)
            if low < high and any(self._gives_away(row, value) for value in nearby):
                break
            self._tell(row, count, count)

    def _ask(self, row: int, limit: int) -> None:
        """Tell whether a count is `limit` or more, if both answers are safe."""
        low, high = self.span(row)
        answers = (low, limit - 1), (limit, high)
        if low < limit <= high and not any(a == b and self._gives_away(row, a) for a, b in answers):
            self._tell(row, *answers[self.counts[row] >= limit])

    def _tell(self, row: int, low: int, high: int) -> None:
        self.above -= low - self.low[row]
        self.below -= self.high[row] - high
        self.low[row], self.high[row] = low, high
        if low == high:
            self.open.discard(row)

    def _gives_away(self, row: int, value: int) -> bool:
        """Whether a sensitive count would be settled if this row were known to have this value."""
        above = self.above - (value - self.low[row])
        below = self.below - (self.high[row] - value)
        settled = {row: value}
        # The others follow if all must be at one end of their ranges, or if only one is left.
        if above == 0 or below == 0 or len(self.open) == 2:
            settled = {k: min(self.low[k] + above, self.high[k]) for k in self.open} | settled
        return any(self._is_sensitive(*each) for each in settled.items())

    def _is_sensitive(self, row: int, value: int) -> bool:
        is_small = 0 < value < self.least or 0 < self.sizes[row] - value < self.least
        return row != self.pool and (is_small or (self.secret[row] and value > 0))
