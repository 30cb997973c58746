"""The tables of a merged run: what each agent concluded, and how its daemon and its log fared."""

from agentd.inference.verdicts import Verdict
from agentd.report import Grounds
from radio_emulator.recording.flight import Flight
from radio_emulator.recording.formats import AgentSummary, LogSummary, MergedSummary
from skyjury.output.tables import Table
from skyjury.output.words import UNVERIFIED, name_agents
from skyjury.report.history import History


def flight_tables(history: History, flight: Flight) -> list[Table]:
    tables = [_final_verdicts(history, flight)]
    if isinstance(summary := history.summary, MergedSummary):
        tables += [_health(summary.agents), _logs(summary, flight)]
    return [table for table in tables if table.rows]


def _final_verdicts(history: History, flight: Flight) -> Table:
    rows: list[list[object]] = []
    unverified = set(flight.provenance.unverified)
    mission, problem = history.scenario.mission, history.scenario.problem
    for subject in history.upheld_since() if history.is_large else mission.subjects:
        name = problem.hypotheses[subject] if problem else subject
        for agent in history.agents:
            ruling = history.rulings.get((agent, subject))
            who = f"{agent}{UNVERIFIED}" if agent in unverified else agent
            if ruling is None or ruling.verdict == Verdict.UNDECIDED:
                rows.append([who, name, Verdict.UNDECIDED, "", ""])
            else:
                # After a gap the trace learns of a verdict late, and its grounds know better.
                since = ruling.grounds.step if ruling.grounds else ruling.step
                rows.append([who, name, ruling.verdict, since, _rests_on(ruling.grounds)])
    upheld, dismissed, undecided = mission.hypotheses.wording
    place = "alone" if history.is_large else "first"
    order = [upheld] if history.is_large else [upheld, undecided, dismissed]
    return Table(
        "Final verdicts",
        ["agent", "subject", "verdict", "since step", "rests on"],
        [row for verdict in order for row in rows if row[2] == verdict],
        f"As each {history.kind}'s log ends, with the {upheld} {place}.",
    )


def _rests_on(grounds: Grounds | None) -> str:
    if grounds is None:
        return "not in the log"
    own = ["its own readings"] if grounds.own_readings else []
    sources = " and ".join(own + ([name_agents(grounds.peers)] if grounds.peers else []))
    return f"{sources}: {grounds.reason}" if grounds.reason else sources


def _health(agents: list[AgentSummary]) -> Table:
    return Table(
        "The daemons",
        ["agent", "restarts", "late steps", "missed readings", "impossible readings", "rejected"],
        [
            [a.id, a.restarts, a.late_steps, a.missed_readings, a.impossible_readings, _rejected(a)]
            for a in agents
        ],
    )


def _rejected(agent: AgentSummary) -> str:
    counts = (f"{n:,} {why.replace('_', ' ')}" for why, n in agent.rejected.items() if n)
    return ", ".join(counts) or "nothing"


def _logs(summary: MergedSummary, flight: Flight) -> Table:
    return Table(
        "The logs",
        ["agent", "first step", "last step", "steps with no record", "damaged lines", "signature"],
        [
            [
                g.agent,
                g.first_step,
                g.last_step,
                flight.steps + 1 - g.records,
                g.damaged_lines,
                _signature(g),
            ]
            for g in summary.logs
        ],
    )


def _signature(log: LogSummary) -> str:
    if log.verified:
        return "verified"
    return "unverified: `merge` had no --roster" if log.signed else "unverified: unsigned"
