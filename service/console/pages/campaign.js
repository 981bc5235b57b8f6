// One optimization campaign: the path of its moves, and its next advice.

import { Chart } from "../charts/chart.js";
import { wholeTicks } from "../charts/ticks.js";
import { legend, trace } from "../charts/traces.js";
import { modelVersion, now, path } from "../lib/api.js";
import { h, render } from "../lib/dom.js";
import { SECOND } from "../lib/time.js";
import { AdviceCard } from "../parts/advice.js";
import { card, columns, facts, note, table, th, unitHeading, versionAnchor } from "../parts/layout.js";
import { madeMoves, writerOf } from "../parts/moves.js";
import { flag } from "../parts/status.js";

const MOST_MOVES = 50;
const Z95 = 1.96;

const goalOf = (campaign) => campaign.maximize ?? campaign.minimize;
const isOutside = (value, { min, max } = {}) =>
  Number.isFinite(value) && (value < (min ?? -Infinity) || value > (max ?? Infinity));

/** One quantity over the moves. `expected` is its {value, sd} at the advised point. */
function pathFigure(campaign, valueOf, write, bounds, expected) {
  const moves = madeMoves(campaign).filter((move) => Number.isFinite(valueOf(move)));
  const [x, y] = [moves.map((move) => move.number), moves.map(valueOf)];
  const next = campaign.moves.length + 1;
  const span = [0.5, next + 0.5];
  const broken = moves.filter((move) => isOutside(valueOf(move), bounds));
  const traces = [
    ...[bounds?.min, bounds?.max]
      .filter(Number.isFinite)
      .map((bound) => trace("limit", span, [bound, bound])),
    trace("estimate", x, y),
    trace("point", x, y),
    trace(
      "broken",
      broken.map((move) => move.number),
      broken.map(valueOf),
    ),
  ];
  const isAdvised = Number.isFinite(expected?.value);
  const interval = expected?.sd > 0 && [-Z95, Z95].map((z) => expected.value + z * expected.sd);
  if (isAdvised && x.length) traces.push(trace("published", [x.at(-1), next], [y.at(-1), expected.value]));
  if (isAdvised && interval) traces.push(trace("estimate", [next, next], interval));
  if (isAdvised) traces.push(trace("advised", [next], [expected.value]));
  const describe = (index) =>
    index < x.length
      ? [
          `Move ${x[index]}`,
          h("strong", {}, write(y[index])),
          isOutside(y[index], bounds) && "Outside its limit",
        ]
      : [
          "Advised move",
          h("strong", {}, write(expected.value)),
          interval && `95%: ${interval.map(write).join(" to ")}`,
        ];
  return { span, ticks: wholeTicks, traces, stops: isAdvised ? [...x, next] : x, describe };
}

function moveTable(campaign, tags, write, clock) {
  const rows = campaign.moves
    .slice(-MOST_MOVES)
    .reverse()
    .map((move) => {
      const cell = (tag) => {
        const text = write(tag, move.values[tag]);
        if (move.source === "declined") return tag in move.values && h("s", {}, text);
        return isOutside(move.values[tag], campaign.limits[tag] ?? campaign.inputs[tag])
          ? flag("uncertain", text)
          : text;
      };
      const how = [`${move.source} by ${move.actor}`, move.note].filter(Boolean).join(": ");
      return [
        move.number,
        h("span", { class: "unbroken" }, clock.brief(move.time, now())),
        write(goalOf(campaign), move.objective),
        ...tags.map(cell),
        h("span", { class: "label remark" }, how),
      ];
    });
  if (!rows.length) return note("No moves yet.");
  return [
    table(["Move", "Time", ">Objective", ...tags.map((tag) => th(tag, true)), "How"], rows),
    campaign.moves.length > MOST_MOVES && note(`These are the newest ${MOST_MOVES}.`),
  ];
}

export async function showCampaign(page, unit, name) {
  const route = path`v1/units/${unit}/campaigns/${name}`;
  const [first, plant] = await Promise.all([page.get(route), page.get(path`v1/units/${unit}`)]);
  page.useZoneOf(plant);
  const inputs = Object.keys(first.inputs);
  const model = await modelVersion(first);
  const write = writerOf(model);
  const outputs = Object.keys(model.summary.noise_sd ?? first.limits);
  // An objective that is one plain tag is not shown twice, unless that tag has a limit.
  const readings = outputs.filter((tag) => tag !== goalOf(first) || tag in first.limits);

  const objective = new Chart(page, "The objective at each move", "large");
  const panels = [...inputs, ...readings].map((tag) => ({
    tag,
    chart: new Chart(page, `${tag} at each move`, "small"),
  }));
  const multiples = (tags) =>
    h(
      "div",
      { class: "multiples" },
      panels
        .filter(({ tag }) => tags.includes(tag))
        .map(({ tag, chart }) => h("div", { class: "panel" }, h("h3", {}, tag), chart.element)),
    );
  const [status, moves, about] = [h("span"), h("div", { class: "stack tight" }), h("div")];
  const advice = new AdviceCard(page, route, model, outputs);
  const keys = legend(
    ["point", "Measured"],
    ["advised", "Advised move, with its 95% interval"],
    ["limit", "Limit or range"],
    ["broken", "Outside it"],
  );
  const goal = h(
    "p",
    { class: "note" },
    first.maximize ? "Maximize " : "Minimize ",
    h("code", {}, goalOf(first)),
  );
  page.show(
    name,
    unitHeading(unit, [name, status]),
    columns(
      [
        card("Objective at each move", goal, objective.element, keys),
        card("Inputs", multiples(inputs)),
        readings.length > 0 && card("Readings", multiples(readings)),
        card("Moves", moves),
      ],
      [advice.element, card("Campaign", about)],
    ),
  );

  let drawn;
  function draw(campaign) {
    advice.draw(campaign);
    if (drawn === JSON.stringify(campaign)) return;
    render(status, flag("idle", campaign.end ? "Ended" : "Open"));
    render(moves, moveTable(campaign, [...inputs, ...readings], write, page.clock));
    render(
      about,
      facts(
        ["Model", versionAnchor(campaign)],
        ["Method", campaign.method],
        ["Started", page.clock.text(campaign.start)],
        campaign.end && ["Ended", page.clock.text(campaign.end)],
      ),
    );
    const ahead = campaign.end ? null : campaign.advice;
    const writeObjective = (value) => write(goalOf(campaign), value);
    objective.draw(
      pathFigure(campaign, (move) => move.objective, writeObjective, undefined, ahead?.objective?.next),
    );
    for (const { tag, chart } of panels) {
      const expected = inputs.includes(tag) ? { value: ahead?.next[tag] } : ahead?.outputs[tag];
      chart.draw(
        pathFigure(
          campaign,
          (move) => move.values[tag],
          (value) => write(tag, value),
          campaign.inputs[tag] ?? campaign.limits[tag],
          expected,
        ),
      );
    }
    drawn = JSON.stringify(campaign);
  }

  draw(first);
  page.watch(async (get) => draw(await get(route)), 2 * SECOND);
}
