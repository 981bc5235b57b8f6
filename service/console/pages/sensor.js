// One sensor: its trend, why its status is what it is, and its versions.

import { modelVersion, path } from "../lib/api.js";
import { h, render } from "../lib/dom.js";
import { runRoute } from "../lib/links.js";
import { SECOND } from "../lib/time.js";
import { columns } from "../parts/layout.js";
import { runHeading } from "../parts/runs.js";
import { SensorCharts } from "../parts/sensor-charts.js";
import { runBadge } from "../parts/status.js";
import { VersionsCard } from "../parts/versions.js";
import { labCard, reconcilerCard, whyCard } from "../parts/why.js";

export async function showSensor(page, unit, name) {
  const route = runRoute(unit, { name });
  let [sensor, plant, newest] = await Promise.all([
    page.get(route),
    page.get(path`v1/units/${unit}`),
    page.get(`${route}/trend`, { last: "0" }),
  ]);
  let model = await modelVersion(sensor);
  const { signature } = model;
  page.useZoneOf(plant);

  const status = h("span");
  const why = h("div", { class: "stack" });
  const charts = new SensorCharts(page, unit, sensor, model, newest.period_seconds * SECOND);
  const versions = new VersionsCard(page, unit, sensor, draw);

  function pick(tag) {
    charts.choose({ tag: tag === page.query.get("tag") ? null : tag });
    draw(sensor);
  }

  function draw(present) {
    sensor = present;
    render(status, runBadge(sensor));
    render(
      why,
      whyCard(sensor, model, page.clock, page.query.get("tag"), pick),
      labCard(sensor, model),
      reconcilerCard(sensor),
    );
    charts.draw(sensor);
    versions.draw(sensor);
  }

  page.show(name, runHeading(unit, sensor, model, status), columns(charts.elements, [why, versions.element]));
  draw(sensor);
  page.watch(async (get) => {
    const present = await get(route);
    model = await modelVersion(present);
    const shapeOf = ({ variables, diagnostics, units }) => JSON.stringify([variables, diagnostics, units]);
    // A version with other outputs needs other charts.
    if (shapeOf(model.signature) !== shapeOf(signature)) dispatchEvent(new HashChangeEvent("hashchange"));
    else draw(present);
  }, SECOND);
}
