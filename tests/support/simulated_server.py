"""A batching server, simulated with none of the planner's code. It can run a governor and a deadline."""

import heapq
import math
from collections import deque
from dataclasses import dataclass
from itertools import count

from tokenbudget.policies.deadline import MARGIN, Deadline
from tokenbudget.policies.turns import ADMISSION_STEPS, Prefill, thoughts_to_cut

BLOCK_TOKENS = 16  # the prefix cache serves whole blocks, so a restart reads up to so many tokens again
RESTART_STEPS = 2  # the step that was under way at a cut, and the closing marker


@dataclass(eq=False, slots=True)
class Passage:
    """One request's way through the server."""

    index: int
    arrival_s: float
    ticket: object
    held: int  # tokens in the cache, as of its last start
    thought: int  # tokens that it thinks in all
    to_write: int  # of its thought or its answer, whichever it is at
    unread: int = 0  # of `held`, those that its next start must read
    last_step: int | None = None  # of that part, while it runs
    expected_step: float = 0.0  # of its first token, if it finds a seat
    seated_s: float | None = None
    answer_began_s: float | None = None
    step_s: float = 0.0  # as the deadline saw it then
    was_cut: bool = False
    has_left: bool = False
    latency_s: float | None = None


class SimulatedServer:
    """Every term of the profile is `slowness(now_s, running)` times as large. Clients leave after `patience_s`.

    With a `limit_s` the deadline cuts thoughts, and their answers go to the head of the queue. When the cache is full,
    the newest request that was not cut gives way. A step reads at most `chunk_tokens` of prompts.
    """

    def __init__(self, profile, slowness, limit_s=None, patience_s=math.inf, chunk_tokens=math.inf):
        self.profile, self.slowness, self.limit_s, self.patience_s = profile, slowness, limit_s, patience_s
        self.chunk_tokens, self.deadline, self.prefill = chunk_tokens, Deadline(), Prefill(chunk_tokens)

    def serve(self, requests, begin, end):
        """`begin(task, now_s)` returns something with a budget, and `end(passage, now_s)` is told of each reply."""
        self.requests, self.end, self.passages = requests, end, []
        self.waiting, self.running, self.ends, self.order = [], {}, [], count()
        self.uncut, self.patient = deque(), deque()  # both by arrival
        self.unseated, self.reading = {}, None  # those that have had no token and no cut, and one with half a prompt
        self.now_s = self.step = self.cached = self.done = self.next_look_s = 0
        arrivals = [*requests.arrivals_s.tolist(), math.inf]
        while self.done < len(requests.tasks):
            if not (self.running or self.waiting or self.reading):
                self.now_s = max(self.now_s, arrivals[len(self.passages)])
            while arrivals[index := len(self.passages)] <= self.now_s:
                self.arrive(index, arrivals[index], begin(requests.tasks[index], arrivals[index]))
            next_event_s = min(self.leave(), self.cut(), self.take_turns())
            factor, began_s = self.slowness(self.now_s, max(len(self.running), 1)), self.now_s
            self.make_room()
            self.admit(factor)
            if self.running:
                until_s = self.now_s if self.reading else min(next_event_s, arrivals[len(self.passages)])
                steps = self.take_steps(factor, until_s)
                self.deadline.note_steps(self.now_s - began_s, steps)
                self.move_on()
        return self.passages

    def arrive(self, index, arrival_s, ticket):
        prompt, thought = int(self.requests.prompts[index]), self.requests.thought(index, ticket.budget)
        passage = Passage(index, arrival_s, ticket, prompt, thought, thought, unread=prompt)
        passage.expected_step = self.prefill.step_of_first_token(self.deadline.steps, prompt, bool(self.unseated))
        self.unseated[index] = passage
        for each in (self.passages, self.uncut, self.patient):
            each.append(passage)
        self.wait(passage)

    def wait(self, passage):
        heapq.heappush(self.waiting, (not passage.was_cut, passage.index, passage))

    def leave(self):
        """Returns when the next client gives up."""
        while self.patient and self.patient[0].arrival_s + self.patience_s <= self.now_s:
            if (passage := self.patient.popleft()).latency_s is None:
                passage.has_left = True
                self.finish(passage)
        return self.patient[0].arrival_s + self.patience_s if self.patient else math.inf

    def cut(self):
        """Returns when the next thought is due."""
        closing_s = self.deadline.closing_s(self.limit_s) if self.limit_s else math.inf
        while self.uncut and self.uncut[0].arrival_s + closing_s <= self.now_s:
            passage = self.uncut.popleft()
            if passage.answer_began_s is None and passage.latency_s is None:
                self.close(passage)
        return self.uncut[0].arrival_s + closing_s if self.uncut else math.inf

    def take_turns(self):
        """Returns when to look at the queue again."""
        if not (self.limit_s and self.unseated and self.running):
            return math.inf
        if self.now_s >= self.next_look_s:
            self.next_look_s = self.now_s + ADMISSION_STEPS * self.deadline.step_s
            waiting = list(self.unseated.values())
            has_waited = self.now_s - waiting[0].arrival_s > MARGIN * self.limit_s
            if has_waited and self.deadline.steps > waiting[0].expected_step:
                thinking = [each for each in self.running.values() if each.answer_began_s is None]
                thinking.sort(key=lambda each: each.seated_s)
                closing_s = self.deadline.closing_s(self.limit_s)
                cuts = thoughts_to_cut(
                    [self.now_s - each.seated_s for each in thinking],
                    [each.arrival_s + closing_s - self.now_s for each in waiting],
                    seats=len(self.running),
                    answering=len(self.running) - len(thinking),
                    answer_s=self.deadline.usual_answer_s,
                )
                for passage in thinking[:cuts]:
                    self.close(passage)
        return self.next_look_s

    def close(self, passage):
        if self.stop(passage):
            passage.unread = passage.held % BLOCK_TOKENS
        passage.thought, passage.was_cut = passage.thought - passage.to_write, True
        self.unseated.pop(passage.index, None)
        self.begin_answer(passage, RESTART_STEPS)
        if passage is not self.reading:
            self.wait(passage)

    def begin_answer(self, passage, extra_steps=0):
        passage.answer_began_s, passage.step_s = self.now_s, self.deadline.step_s
        passage.to_write = self.requests.answer(passage.index, passage.thought) + extra_steps

    def start(self, passage):
        passage.last_step, self.running[passage.index] = self.step + passage.to_write, passage
        heapq.heappush(self.ends, (passage.last_step, next(self.order), passage))
        self.cached += passage.held

    def stop(self, passage):
        """Returns whether it was running."""
        if self.running.pop(passage.index, None) is None:
            return False
        left = passage.last_step - self.step
        passage.held += passage.to_write - left
        passage.to_write, passage.last_step, passage.unread = left, None, passage.held
        self.cached -= passage.held
        return True

    def make_room(self):
        while self.cached + len(self.running) > self.profile.cache_tokens:
            passage = max(self.running.values(), key=lambda each: (not each.was_cut, each.index))
            self.stop(passage)
            self.wait(passage)

    def admit(self, factor):
        left = self.chunk_tokens - len(self.running)
        while passage := self.reading or self.next_to_seat():
            read = min(left, passage.unread)
            self.now_s += factor * self.profile.prefill_token_s * read
            left, passage.unread = left - read, passage.unread - read
            self.reading = passage if passage.unread else None
            if self.reading:
                return
            if self.unseated.pop(passage.index, None):
                passage.seated_s = self.now_s
            self.start(passage)

    def next_to_seat(self):
        while self.waiting and len(self.running) < self.profile.max_batch:
            is_uncut, _, passage = self.waiting[0]
            if passage.latency_s is None and is_uncut != passage.was_cut:  # else it has left, or has a better place
                fits = self.cached + passage.held + len(self.running) < self.profile.cache_tokens
                return heapq.heappop(self.waiting)[-1] if fits else None
            heapq.heappop(self.waiting)
        return None

    def take_steps(self, factor, until_s):
        """As many at once as pass before anything changes."""
        profile, size = self.profile, len(self.running)
        step_s = factor * (profile.step_s + profile.request_s * size + profile.context_token_s * self.cached)
        room = (profile.cache_tokens - self.cached) // size
        steps = max(1, math.ceil(min(self.ends[0][0] - self.step, room, (until_s - self.now_s) / step_s)))
        self.now_s += steps * (step_s + factor * profile.context_token_s * size * (steps - 1) / 2)
        self.step, self.cached = self.step + steps, self.cached + steps * size
        return steps

    def move_on(self):
        while self.ends and self.ends[0][0] <= self.step:
            last_step, _, passage = heapq.heappop(self.ends)
            if passage.last_step != last_step:
                continue
            if passage.answer_began_s is None:
                self.stop(passage)
                overrun = -passage.to_write  # a thought of no tokens is seen only after a step
                self.begin_answer(passage, -overrun)
                self.start(passage)
            else:
                self.finish(passage)

    def finish(self, passage):
        self.stop(passage)
        self.unseated.pop(passage.index, None)
        self.reading = None if self.reading is passage else self.reading
        self.done += 1
        passage.latency_s = min(self.now_s - passage.arrival_s, self.patience_s)
        answer_s = 0.0 if passage.answer_began_s is None else self.now_s - passage.answer_began_s
        if self.limit_s:
            answer_s = answer_s and self.deadline.note_answer(answer_s, passage.step_s, passage.has_left)
            self.deadline.note_reply(self.limit_s, passage.latency_s, answer_s, passage.has_left)
        self.end(passage, passage.arrival_s + passage.latency_s)
