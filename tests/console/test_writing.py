"""How times, numbers and statuses are written, by the console's own modules in the browser."""

import pytest

from softgauge.times import HOUR, parse_time


@pytest.fixture
def call(user):
    """Gives `function(modules, argument)`, where `modules` has all that the named ones export."""
    page = user.open("models")

    def call(names, function, argument=None):
        script = f"""async ([names, argument]) => {{
          const modules = await Promise.all(names.map((name) => import(`/static/console/${{name}}.js`)));
          return ({function})(Object.assign({{}}, ...modules), argument);
        }}"""
        return page.evaluate(script, [names, argument])

    return call


def test_an_axis_shows_the_repeated_hour_twice(call):
    night = parse_time("2024-10-26T23:00:00Z")
    ticks = call(
        ["lib/time", "charts/ticks"],
        "({Clock, clockTicks}, span) => clockTicks(new Clock('Europe/Berlin'))(span, 4)",
        [night // 1000, (night + 3 * HOUR) // 1000],
    )
    assert [" ".join(label) for _, *label in ticks] == ["01:00 2024-10-27", "02:00", "02:00", "03:00"]


def test_numbers_keep_their_digits(call):
    estimates = [[95.1234, 94.8, 95.4], [-0.001, -0.5, 0.5], [7.81e8, 7.7e8, 7.9e8], [4.92e-9, 3e-9, 7e-9]]
    assert call(
        ["lib/numbers"],
        "({valueText}, given) => given.map(([value, lower, upper]) => valueText({value, lower, upper}))",
        [*estimates, [3, 3, 3]],
    ) == ["95.12", "0.00", "7.81×10⁸", "4.9×10⁻⁹", "3.0000"]
    entered = call(
        ["lib/numbers"], "({asEntered}) => [12345678, 1234567.89, Math.fround(95.1)].map(asEntered)"
    )
    assert entered == ["12345678", "1234567.89", "95.1"]


def test_advice_keeps_the_digits_of_a_narrow_range(call):
    model = {
        "spec": {"inputs": {"p": {"min": 1013, "max": 1013.56789}}},
        "summary": {"noise_sd": {"x": 0.002}},
    }
    assert call(
        ["parts/moves"],
        """({writerOf, setting}, model) => [
          writerOf(model)("p", 1013.25371), writerOf(model)("x", 99.95312),
          setting(1013.25371, model.spec.inputs.p), setting(1013.56789, model.spec.inputs.p),
        ]""",
        model,
    ) == ["1013.2537", "99.9531", 1013.2537, 1013.56789]


def test_a_batch_whose_model_failed_has_not_merely_ended(call):
    assert call(
        ["parts/status"],
        "({runBadge}) => [null, 'it hung'].map((error) => runBadge({id: 'B1', error}).textContent)",
    ) == ["Ended", "Failed"]
