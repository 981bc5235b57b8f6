// One model version: how good it was on held-out data, what it rests on, and its spec.

import { modelVersion, path } from "../lib/api.js";
import { h } from "../lib/dom.js";
import { number, percent, withUnit } from "../lib/numbers.js";
import { capitalized } from "../lib/text.js";
import { bar, card, columns, command, facts, heading, note, notice, versionName } from "../parts/layout.js";
import { scoresOf, unitOf } from "../parts/scores.js";

const BASELINES = {
  mean: "Always the mean",
  last_lab: "The last lab result",
  last_reading: "The last reading",
  pls: "PLS",
};

/** A spec as its author would write it. */
function toml(spec) {
  const isTable = (value) => typeof value === "object" && value !== null && !Array.isArray(value);
  const pairs = (entries) =>
    entries.map(([key, value]) => `${/^[\w-]+$/.test(key) ? key : JSON.stringify(key)} = ${inline(value)}`);
  function inline(value) {
    if (Array.isArray(value)) return `[${value.map(inline).join(", ")}]`;
    if (isTable(value)) return `{ ${pairs(Object.entries(value)).join(", ")} }`;
    return Math.abs(value) >= 1e6 && typeof value === "number"
      ? value.toExponential()
      : JSON.stringify(value);
  }
  const entries = Object.entries(spec);
  const tables = entries
    .filter(([, value]) => isTable(value))
    .flatMap(([name, table]) => ["", `[${name}]`, ...pairs(Object.entries(table))]);
  return [...pairs(entries.filter(([, value]) => !isTable(value))), ...tables].join("\n");
}

/** `shares` has [name, size, text]. */
function bars(shares) {
  const largest = Math.max(...shares.map(([, size]) => size));
  return h(
    "ul",
    { class: "shares wide" },
    shares.map(([name, size, text]) =>
      h("li", {}, h("span", {}, name), bar(size / largest), h("span", { class: "number" }, text)),
    ),
  );
}

function scoreCard(model, [variable, { rmse, r2, coverage, baselines = {} }]) {
  const errors = [
    [h("strong", {}, "This model"), rmse],
    ...Object.entries(baselines).map(([key, error]) => [
      Object.hasOwn(BASELINES, key) ? BASELINES[key] : capitalized(key.replaceAll("_", " ")),
      error,
    ]),
  ];
  const importance = Object.entries(model.summary.importance?.[variable] ?? {}).sort((a, b) => b[1] - a[1]);
  return card(
    variable,
    h("h3", {}, "Held-out error (RMSE); shorter is better"),
    bars(errors.map(([name, error]) => [name, error, withUnit(number(error), unitOf(model, variable))])),
    facts(["R²", number(r2)], ["Results inside the 95% band", percent(coverage)]),
    importance.length > 0 && [
      h("h3", {}, "Which inputs matter"),
      bars(importance.map(([tag, share]) => [tag, share, percent(share)])),
    ],
  );
}

export async function showVersion(page, name, version) {
  const choice = { model: name, version };
  const model = await modelVersion(choice);
  const { data, summary } = model;
  const time = (text) => (Number.isFinite(Date.parse(text)) ? page.clock.zoned(text) : String(text));
  const warnings = [summary.warnings ?? []].flat().map((text) => notice("uncertain", String(text)));
  const scores = scoresOf(model).map((entry) => scoreCard(model, entry));
  const origin = facts(
    ["Kind", model.kind],
    ["Registered", time(model.created)],
    data.start && ["Data from", time(data.start)],
    data.end && ["Data until", time(data.end)],
    ["Data hash", data.sha256 ? h("code", {}, data.sha256) : "Not trained on data"],
    ["Model hash", h("code", {}, model.digest)],
  );
  const download = h(
    "a",
    {
      class: "button",
      href: path`v1/models/${name}/versions/${version}/file`,
      download: `${name}-v${version}.json`,
    },
    "Download model file",
  );
  page.show(
    versionName(choice),
    heading([["Models", "#/models"]], versionName(choice), download),
    columns(
      [
        warnings.length > 0 && card("Warnings from training", warnings),
        scores.length ? scores : card("Scores", note("This version has no held-out scores.")),
        card("Spec", command(toml(model.spec))),
      ],
      card("Origin", origin),
    ),
  );
}
