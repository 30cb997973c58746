"""Tagged unions in documents. The tests of scenarios and configs cover the rest of the schema."""

import pytest

from agentd.common.schema import ConfigError, ConfigSection, Override, build, to_document


class Shape(ConfigSection, frozen=True, kw_only=True, tag_field="kind"):
    name: str


class Circle(Shape, frozen=True, kw_only=True, tag="circle"):
    radius: float


class Square(Shape, frozen=True, kw_only=True, tag="square"):
    side: float = 1.0


class Drawing(ConfigSection, frozen=True, kw_only=True):
    shapes: tuple[Circle | Square, ...] = ()
    border: Circle | Square | None = None


def test_the_tag_picks_the_struct_however_it_is_spelt():
    document = {
        "shapes": [{"kind": " Circle", "name": "a", "radius": "2"}],
        "border": {"kind": "square", "name": "b"},
    }
    expected = Drawing(shapes=(Circle(name="a", radius=2),), border=Square(name="b"))
    assert build(Drawing, document) == expected


@pytest.mark.parametrize("defaults", [True, False])
def test_the_tag_is_always_written_and_comes_after_the_shared_keys(defaults):
    drawing = Drawing(border=Circle(name="a", radius=2))
    document = to_document(drawing, defaults=defaults)
    assert list(document["border"].items()) == [("name", "a"), ("kind", "circle"), ("radius", 2)]
    assert build(Drawing, document) == drawing


def test_an_override_can_change_the_tag():
    document = to_document(Drawing(border=Square(name="a")), defaults=False)
    for text in ["border.kind=circle", "border.radius=3"]:
        Override(text).apply(document)
    assert build(Drawing, document).border == Circle(name="a", radius=3)


@pytest.mark.parametrize(
    ("shape", "message"),
    [
        (3, "shapes.0: expected a table of keys, not 3"),
        ({"name": "a"}, "shapes.0.kind: this key is required; add it"),
        ({"knd": "square"}, 'shapes.0.knd: unknown key; did you mean "kind"?'),
        ({"kind": "circel"}, 'shapes.0.kind: "circel" is not supported; did you mean "circle"?'),
        ({"kind": []}, "shapes.0.kind: [] is not supported; the choices are circle, square"),
        ({"kind": "square"}, "shapes.0.name: this key is required; add it"),
        ({"kind": "circle"}, "shapes.0.radius: this key is required for circle; add it"),
        ({"kind": "square", "radius": 1}, "shapes.0.radius: square has no use for it; remove it"),
    ],
)
def test_an_error_names_the_key_and_the_tag(shape, message):
    with pytest.raises(ConfigError) as error:
        build(Drawing, {"shapes": [shape]})
    assert str(error.value) == message


def test_a_misplaced_key_is_sought_in_every_member():
    with pytest.raises(ConfigError, match=r'did you mean "border\.side"\?'):
        build(Drawing, {"side": 1})
