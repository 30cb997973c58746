"""Each kind of event is read and written as the files of earlier versions have it."""

import json
from typing import get_args

import msgspec

from agentd.common.schema import to_document
from radio_emulator.events import Event, parse_event

DOCUMENTS = [
    {"step": 1, "action": "kill", "agent": 0},
    {"step": 1, "action": "start", "node": 2},
    {"step": 1, "action": "partition", "groups": [[0], [1, 2]]},
    {"step": 1, "action": "heal"},
    {"step": 1, "action": "jam", "centre": [1.0, 2.0], "radius": 3.0},
    {"step": 1, "action": "unjam"},
    {"step": 1, "action": "move", "node": 0, "to": [1.0, 2.0], "altitude_metres": 5.0},
    {"step": 1, "action": "release", "agent": 1},
    {"step": 1, "action": "fix", "agent": 1},
    {"step": 1, "action": "excuse", "agent": 1, "via": 0},
    {"step": 1, "action": "reinstate", "agent": 1},
    {"step": 1, "action": "retask", "agent": 1, "handover_seconds": 2.0, "route": [[1, 1]]},
    {"step": 1, "action": "revoke", "agent": 1},
]


def test_every_action_is_written_with_the_keys_that_it_was_read_with_in_the_same_order():
    events = [parse_event(document) for document in DOCUMENTS]
    assert tuple(map(type, events)) == get_args(Event)
    assert json.dumps(to_document(events)) == json.dumps(DOCUMENTS)


def test_a_progress_file_may_give_null_for_the_keys_of_other_actions():
    nulls = dict.fromkeys(key for document in DOCUMENTS for key in document)
    stored = json.dumps([nulls | document for document in DOCUMENTS])
    assert msgspec.json.decode(stored, type=list[Event]) == list(map(parse_event, DOCUMENTS))
