// Milliseconds between looks at the status, and the seconds that the chart spans.
const EVERY = 500, SPAN = 60;
// The most pixels that a character of the chart's labels takes.
const CHARACTER_WIDTH = 8;
const MARKS = {
  exact: "m-3 0a3 3 0 1 0 6 0a3 3 0 1 0-6 0",
  recovered: "m0-5l5 5l-5 5l-5-5z",
  late: "m0-6l6 10h-12z",
  failed: "m-4-4l8 8m0-8l-8 8",
};
// The states that a worker's cause explains. In the others, it is that of an earlier restart.
const EXPLAINED = ["starting", "restarting", "disagreeing"];

const share = (part, whole) => (whole ? percent(part / whole) : "–");

function drawn(tag, attributes, text = "") {
  const element = document.createElementNS($("chart").namespaceURI, tag);
  Object.entries(attributes).forEach(([name, value]) => element.setAttribute(name, value));
  element.textContent = text;
  return element;
}

function showFigures({last_minute, capacity, queue_depth}) {
  const {on_time, late, exact, recovered, failed, images_per_s} = last_minute;
  const figures = [
    ["on time", share(on_time, on_time + late)],
    ["exact", share(exact, exact + recovered + failed)],
    ["recovered", share(recovered, exact + recovered + failed)],
    ["load", share(images_per_s, capacity)],
    ["queued", String(queue_depth)],
  ];
  replaceIfChanged($("figures"), figures.map(([name, value]) => (
    make("div", "", make("dt", "", name), make("dd", "", value))
  )));
}

// A request that was answered is drawn as that, even if some of its files were bad.
function kindOf({status, late, recovered}) {
  if (status !== 200) return "failed";
  if (late) return "late";
  return recovered ? "recovered" : "exact";
}

function showChart(status) {
  // The late and the failed are drawn last, or the others would hide them.
  const troubled = request => ["late", "failed"].includes(kindOf(request));
  const recent = [...status.recent, ...status.earlier_late].sort((a, b) => troubled(a) - troubled(b));
  const {requests} = status.last_minute;
  say($("drawn"), recent.length < requests ? `The chart has ${recent.length} of these ${requests} requests.` : "", "quiet");
  const {width, height} = $("chart").getBoundingClientRect(), floor = height - 20;
  const slowest = Math.max(0, ...recent.map(request => request.ms));
  // A deadline far above every latency would flatten them.
  const highest = Math.max(slowest, 10, ...recent.map(r => (r.deadline_ms < 20 * slowest ? r.deadline_ms : 0)));
  const step = 2 * 10 ** Math.floor(Math.log10(highest) - 1), top = Math.ceil(1.1 * highest / step) * step;
  const label = ms => (top < 10_000 ? `${ms} ms` : `${ms / 1000} s`);
  const left = 12 + CHARACTER_WIDTH * Math.max(label(top).length, label(top / 2).length);
  const span = Math.min(SPAN, 5 * Math.ceil(Math.max(5, ...recent.map(request => request.age_s)) / 5));
  const x = age => left + (width - left - 8) * (1 - age / span), y = ms => floor - (floor - 10) * ms / top;
  const axes = [0, top / 2, top].flatMap(ms => [
    drawn("line", {class: "grid", x1: left, x2: width, y1: y(ms), y2: y(ms)}),
    drawn("text", {x: left - 6, y: y(ms) + 4, "text-anchor": "end"}, label(ms)),
  ]);
  const marks = recent.flatMap(request => {
    const {age_s, ms, deadline_ms} = request, kind = kindOf(request);
    const mark = drawn("path", {class: kind, d: `M${x(age_s)} ${y(ms)}${MARKS[kind]}`});
    return deadline_ms ? [drawn("path", {class: "deadline", d: `M${x(age_s) - 6} ${y(deadline_ms)}h12`}), mark] : [mark];
  });
  $("chart").replaceChildren(
    ...axes, ...marks,
    drawn("text", {x: left, y: height - 3}, `${span} s ago`),
    drawn("text", {x: width, y: height - 3, "text-anchor": "end"}, "now"),
  );
  $("chart").ariaLabel = `A chart of latency. The slowest of ${recent.length} requests took ${Math.round(slowest)} ms.`;
}

function showWorkers({workers, workers_wanted, scaling_reason}) {
  say($("wanted"), scaling_reason ? `The pool is to have ${workers_wanted}, since ${scaling_reason}.` : "", "quiet");
  const card = ({id, state, pid, device, transport, expected_ms, restarts, cause}) => {
    const speed = expected_ms == null ? "" : `${Math.round(expected_ms)} ms an image`;
    const replaced = restarts ? `replaced ${restarts === 1 ? "once" : `${restarts} times`}` : "";
    const history = EXPLAINED.includes(state) ? [cause, replaced].filter(Boolean).join("; ")
      : replaced && [`earlier ${replaced}`, cause].filter(Boolean).join(": ");
    return make(
      "li", state,
      make("div", "pair", make("b", "name", `worker ${id}`), make("b", "", state)),
      make("div", "quiet", [device, pid && `pid ${pid}`, transport && `${transport} calls`].filter(Boolean).join(" · ")),
      make("div", "quiet", speed),
      make("div", "quiet", history),
    );
  };
  const nodes = [...new Set(workers.map(worker => worker.node))];
  replaceIfChanged($("nodes"), nodes.flatMap(node => [
    make("h3", "", node ? `node ${node.slice(0, 8)}` : "not running yet"),
    make("ul", "", ...workers.filter(worker => worker.node === node).map(card)),
  ]));
}

function showModels({model, models, settings}) {
  replaceIfChanged($("model"), models.map(({name}) => new Option(name, name)));
  $("model").value = model;
  const changed = chosen && chosen.name !== model;
  chosen = {...models.find(({name}) => name === model), settings};
  $("choice").hidden = models.length < 2;
  $("zero-shot").hidden = !chosen.offers.includes("zero-shot classes");
  if (changed) {
    clearAnswers();
    send();
  }
}

function showState({model, model_version, ready, cause, models, reads, assumptions}) {
  const state = ready ? `is ready, at version ${model_version}` : `is not ready: ${cause}`;
  say($("state"), `${model} ${state}.`, ready ? "" : "bad");
  replaceIfChanged($("warnings"), [
    ...models.filter(other => other.name !== model && !other.ready).map(o => `${o.name} is not ready: ${o.cause}.`),
    ...reads.filter(read => read.cause).map(read => `The cheap read "${read.name}" is out of use: ${read.cause}.`),
    ...assumptions.map(text => `Warning: ${text}.`),
  ].map(text => make("p", "bad", text)));
}

function showCandidate({candidate, counters, workers}) {
  $("candidate").hidden = !candidate;
  if (!candidate) return;
  const {agreement, compared, changes, expected_ms, served_ms} = candidate;
  const restarts = workers.reduce((sum, worker) => sum + worker.restarts, 0);
  const lines = [
    `Version ${candidate.model_version} is ${candidate.ready ? "ready" : "not ready"}.`,
    compared ? `It agrees ${(100 * agreement).toFixed(1)}% on ${compared} images.` : "No image has been compared yet.",
    ...changes.slice(0, 5).map(change => `"${change.served}" became "${change.candidate}" in ${change.images}.`),
  ];
  if (expected_ms && served_ms) {
    lines.push(`An image takes it ${Math.round(expected_ms)} ms, and the served model ${Math.round(served_ms)} ms.`);
  }
  lines.push(`It has failed on ${candidate.failed} images and lost ${candidate.restarts} workers. ` +
    `The served model has failed on ${counters.failed} and lost ${restarts}.`);
  if (candidate.cause) lines.push(`The last cause: ${candidate.cause}.`);
  replaceIfChanged($("comparison"), lines.map(text => make("p", "", text)));
}

// Without a status, nothing is known of the service's health.
function showSilence(error) {
  say($("state"), $("login").hidden ? error.message : "", "bad");
  [$("warnings"), $("chart"), $("drawn"), $("wanted"), $("nodes")].forEach(element => element.replaceChildren());
  $("figures").querySelectorAll("dd").forEach(figure => say(figure, "–", ""));
}

// Gives the status of the model with that name. If a reload or a restart has removed it, the first model's.
async function statusOf(model) {
  const query = model && `?${new URLSearchParams({model})}`;
  return ask(`v1/status${query}`, {signal: AbortSignal.timeout(5000)}).catch(error => {
    if (model && error.status === 404) return statusOf("");
    throw error;
  });
}

async function look() {
  const picked = $("model").value;
  try {
    const status = await statusOf(picked);
    if (picked !== $("model").value) return;
    document.querySelector("main").hidden = false;
    [showModels, showState, showCandidate, showFigures, showChart, showWorkers].forEach(show => show(status));
  } catch (error) {
    showSilence(error);
  }
}

async function keepLooking() {
  if ($("login").hidden && !document.hidden) await look();
  setTimeout(keepLooking, EVERY);
}

$("model").addEventListener("change", () => {
  clearAnswers();
  chosen.name = null;  // Nothing is sent until the new model's status has come.
  look();
});
keepLooking();
