// Milliseconds between looks at the status, and the seconds that the chart and the load span.
const EVERY = 500, SPAN = 60, LOAD_SPAN = 5;
const MARKS = {
  exact: "m-3 0a3 3 0 1 0 6 0a3 3 0 1 0-6 0",
  recovered: "m0-5l5 5l-5 5l-5-5z",
  failed: "m-4-4l8 8m0-8l-8 8",
};
let totals = [];

const sum = (rows, of) => rows.reduce((total, row) => total + of(row), 0);
const share = (part, whole) => (whole ? percent(part / whole) : "–");

function drawn(tag, attributes, text = "") {
  const element = document.createElementNS($("chart").namespaceURI, tag);
  Object.entries(attributes).forEach(([name, value]) => element.setAttribute(name, value));
  element.textContent = text;
  return element;
}

function showFigures({recent, counters, capacity, queue_depth}) {
  const now = performance.now() / 1000, images = counters.exact + counters.recovered;
  totals = [...totals.filter(then => then.now > now - LOAD_SPAN && then.images <= images), {now, images}];
  const rate = (images - totals[0].images) / (now - totals[0].now || 1);
  const timed = recent.filter(request => request.deadline_ms);
  const all = sum(recent, request => request.exact + request.recovered + request.failed);
  const figures = [
    ["on time", share(sum(timed, r => !r.failed && r.ms <= r.deadline_ms), timed.length)],
    ["exact", share(sum(recent, request => request.exact), all)],
    ["recovered", share(sum(recent, request => request.recovered), all)],
    ["load", share(rate, capacity)],
    ["queued", String(queue_depth)],
  ];
  $("figures").replaceChildren(...figures.map(([name, value]) => (
    make("div", "", make("dt", "", name), make("dd", "", value))
  )));
}

function showChart({recent}) {
  const {width, height} = $("chart").getBoundingClientRect(), left = 58, floor = height - 20;
  const slowest = Math.max(0, ...recent.map(request => request.ms));
  // A deadline far above every latency would flatten them.
  const highest = Math.max(slowest, 10, ...recent.map(r => (r.deadline_ms < 20 * slowest ? r.deadline_ms : 0)));
  const step = 2 * 10 ** Math.floor(Math.log10(highest) - 1), top = Math.ceil(1.1 * highest / step) * step;
  const span = Math.min(SPAN, 5 * Math.ceil(Math.max(5, ...recent.map(request => request.age_s)) / 5));
  const x = age => left + (width - left - 8) * (1 - age / span), y = ms => floor - (floor - 8) * ms / top;
  const axes = [0, top / 2, top].flatMap(ms => [
    drawn("line", {class: "grid", x1: left, x2: width, y1: y(ms), y2: y(ms)}),
    drawn("text", {x: left - 6, y: y(ms) + 4, "text-anchor": "end"}, `${ms} ms`),
  ]);
  const marks = recent.flatMap(({age_s, ms, deadline_ms, recovered, failed}) => {
    const kind = failed ? "failed" : recovered ? "recovered" : "exact";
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
  $("wanted").textContent = scaling_reason ? `The pool is to have ${workers_wanted}, since ${scaling_reason}.` : "";
  const card = ({id, state, pid, device, expected_ms, restarts, cause}) => {
    const speed = expected_ms == null ? "" : `${Math.round(expected_ms)} ms an image`;
    const replaced = restarts ? `replaced ${restarts === 1 ? "once" : `${restarts} times`}` : "";
    return make(
      "li", state,
      make("div", "pair", make("b", "name", `worker ${id}`), make("b", "", state)),
      make("div", "quiet", [speed, device, pid && `pid ${pid}`].filter(Boolean).join(" · ")),
      make("div", "quiet", [replaced, cause].filter(Boolean).join(": ")),
    );
  };
  const nodes = [...new Set(workers.map(worker => worker.node))];
  $("nodes").replaceChildren(...nodes.flatMap(node => [
    make("h3", "", node ? `node ${node.slice(0, 8)}` : "not running yet"),
    make("ul", "", ...workers.filter(worker => worker.node === node).map(card)),
  ]));
}

function showModels({models}) {
  if (!$("model").length) {
    $("model").append(...models.map(({name}) => new Option(name, name)));
    $("model").addEventListener("change", () => {
      totals = [];
      showModels({models: $("model").known});
    });
  }
  $("model").known = models;
  offers = models.find(({name}) => name === $("model").value).offers;
  $("choice").hidden = models.length < 2;
  $("zero-shot").hidden = !offers.includes("zero-shot classes");
}

async function look() {
  if ($("login").hidden && !document.hidden) {
    try {
      const query = $("model").value && `?${new URLSearchParams({model: $("model").value})}`;
      const status = await ask(`v1/status${query}`, {signal: AbortSignal.timeout(5000)});
      const twin = status.reads.find(read => read.cause);
      const state = status.ready ? "is ready" : `is not ready: ${status.cause}`;
      const aside = twin ? ` Its twin is out of use: ${twin.cause}.` : "";
      say($("state"), `${status.model} ${state}.${aside}`, status.ready ? "" : "bad");
      say($("assumptions"), status.assumptions.map(text => `Warning: ${text}.`).join(" "), "bad");
      document.querySelector("main").hidden = false;
      [showModels, showFigures, showChart, showWorkers].forEach(show => show(status));
    } catch (error) {
      say($("state"), $("login").hidden ? error.message : "", "bad");
    }
  }
  setTimeout(look, EVERY);
}

look();
