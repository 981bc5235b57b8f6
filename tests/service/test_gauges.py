import math

from hypothesis import given
from hypothesis import strategies as st
from prometheus_client.parser import text_string_to_metric_families

from service.gauges import Gauges, write_labels

names = st.text(st.sampled_from(list('an é%,={}"\\\n#')))


@given(names, names, st.floats(allow_nan=False, allow_infinity=False))
def test_any_name_stays_a_label_and_only_numbers_have_series(unit, variable, value):
    gauges = Gauges()
    gauges.add("workers", "", 2)
    gauges.add("run_failed", write_labels(unit=unit), math.nan)
    gauges.add_variables("estimate", write_labels(unit=unit), {variable: value, "unknown": math.inf})
    families = list(text_string_to_metric_families(gauges.to_text().decode()))
    assert [
        (sample.name, sample.labels, sample.value) for family in families for sample in family.samples
    ] == [
        ("softgauge_workers", {}, 2),
        ("softgauge_estimate", {"unit": unit, "variable": variable}, value),
    ]
    assert all(family.type == "gauge" and family.documentation for family in families)
