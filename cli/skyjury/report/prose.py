"""The paragraph that opens a report's section on a run, or on a sweep."""

from radio_emulator.recording.flight import Flight
from radio_emulator.scenario import Scenario
from skyjury.output.words import method_of, name_agents
from skyjury.report.history import History
from skyjury.sweep.findings import Findings

_MOST_OUTAGES = 8


def describe_run(history: History) -> str:
    scenario, last = history.scenario, history.moments[-1].step
    text = describe_team(scenario)
    if history.summary is None:
        text += f" The run has not finished: its trace ends at step {last:,}."
    elif last < scenario.steps:
        text += f" No agent has a record after step {last:,}."
    if history.sieve.thins:
        text += _describe_thinning(history)
    text += "".join(f" Warning: {warning}." for warning in scenario.warnings())
    return text


def describe_sweep(findings: Findings) -> str:
    design, rows = findings.design, sum(map(len, findings.rows.values()))
    teams = "draws its own routes and traitors" if design.random_teams else "has the same routes"
    text = (
        f"{design.seeds:,} seeds of {design.base.name}, under {method_of(design.base)} unless "
        f"varied. Each seed {teams}."
    )
    if design.keys:
        text += f" Varied: {', '.join(design.keys)}."
    if rows < (total := design.seeds * len(design.settings)):
        text += f" The sweep has not finished: it has {rows:,} of {total:,} rows."
    return text


def describe_team(scenario: Scenario | Flight) -> str:
    if isinstance(scenario, Flight):
        return _describe_flight(scenario)
    traitors = ", ".join(f"agent {a.agent} ({a.attack})" for a in scenario.adversaries)
    truth = f'The truth is "{scenario.problem.truth}". ' if scenario.problem else ""
    return (
        f"{_describe_mission(scenario)} and seed {scenario.seed}. {truth}"
        f"Compromised: {traitors or 'nobody'}.{_describe_outages(scenario)}"
    )


def _describe_mission(scenario: Scenario | Flight) -> str:
    width, height = scenario.grid_size
    grid = f" on a {width:,} × {height:,} grid" if scenario.world else ""
    team = f"{len(scenario.agents):,} agents{grid}"
    return f"{team}, for {scenario.steps:,} steps, with f = {scenario.inference.f}"


def _describe_outages(scenario: Scenario) -> str:
    outages = [
        f"agent {agent} from step {kill_step:,}"
        + (f" until {start_step:,}" if start_step and start_step <= scenario.steps else "")
        for kill_step, agent, start_step in scenario.outages
    ]
    if len(outages) > _MOST_OUTAGES:
        outages[_MOST_OUTAGES:] = [f"{len(outages) - _MOST_OUTAGES:,} more"]
    return f" Dead: {', '.join(outages)}." if outages else ""


def _describe_thinning(history: History) -> str:
    outcome = "exact" if history.summary else "only as exact as that"
    return (
        f" The record is thinned to one step in {history.sieve.every:,}, and the changes of "
        f"verdicts. Curves join those steps, and the outcome is {outcome}. The pooled belief and "
        "the count of case-one updates need every step, and are left out."
    )


def _describe_flight(flight: Flight) -> str:
    text = f"Merged from flight logs. {_describe_mission(flight)}, under {method_of(flight)}."
    if flight.problem:
        truth = flight.provenance.truth
        text += (
            f' `merge` was told that "{truth}" is true.' if truth else " The truth is not known."
        )
    elif (compromised := flight.provenance.compromised) is None:
        text += (
            " Who was compromised is not known, so no verdict is judged. What each agent's log "
            "says is drawn, and any of them may lie."
        )
    else:
        text += f" Compromised, as `merge` was told: {name_agents(compromised)}."
        text += " How and when is not known, so they count from the start." if compromised else ""
    if unverified := flight.provenance.unverified:
        text += (
            f" What is logged for {name_agents(unverified)} is unverified: no signature was "
            "checked against the operator's roster, so someone else could have written it."
        )
    if flight.unlogged:
        text += f" There is no log of {name_agents(flight.unlogged)}, whose beliefs are left out."
    return text
