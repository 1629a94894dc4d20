// The most photos in one request, and milliseconds from an answer to the next request of "Keep sending".
const PER_REQUEST = 16, PAUSE = 400;
// The bytes that a form adds for each file, and the statuses that one bad file can give a whole request.
const PART_OVERHEAD = 1024, FILE_FAULTS = [400, 413, 415, 422];
let photos = [], turn = 0;

const readable = score => (
  Math.abs(score) >= 0.1 ? score.toFixed(2) : score.toLocaleString("en", {maximumSignificantDigits: 2})
);

// Browsers cannot show every kind of file that the service reads. The file's suffix then stands for it.
function preview(file) {
  const image = Object.assign(make("img", ""), {src: URL.createObjectURL(file), alt: ""});
  image.addEventListener("error", () => image.replaceWith(/\.(\w{1,5})$/.exec(file.name)?.[1].toUpperCase() ?? ""));
  return image;
}

function choose(files) {
  if (!files.length || document.querySelector("main").hidden) return;
  photos.forEach(photo => URL.revokeObjectURL(photo.image.src));
  photos = [...files].map(file => ({file, image: preview(file), text: make("div", "", file.name)}));
  $("answers").replaceChildren(...photos.map(({image, text}) => make("li", "", make("div", "preview", image), text)));
  $("again").disabled = false;
  send();
}

// Takes down the answers, and ignores any that are on their way.
function clearAnswers() {
  turn++;
  photos.forEach(({file, text}) => text.replaceChildren(file.name));
  report("");
}

function report(text, busy = false) {
  $("outcome").ariaLive = $("repeat").checked ? "off" : "polite";
  $("answers").ariaBusy = String(busy);
  say($("outcome"), text, "quiet");
}

function describe(name, answer, {model, model_version, late}) {
  const {error, exact, recovered_by, expected_agreement, expected_cosine, top = [], embedding} = answer;
  if (error) return [make("b", "", name), make("div", "bad", error.message.replace(`${name}: `, ""))];
  const sure = expected_cosine != null ? `expected cosine ${expected_cosine.toFixed(2)}`
    : expected_agreement != null ? `${percent(expected_agreement)} likely to match the full model`
    : "its agreement is not known yet";
  const kind = exact ? make("b", "exact", "exact") : make("b", "recovered", `recovered by ${recovered_by}, ${sure}`);
  const scores = top.map(({label, score}) => {
    const row = make("div", "pair score", make("span", "", label), make("span", "", readable(score)));
    row.style.setProperty("--share", percent(Math.min(Math.max(score, 0), 1)));
    return row;
  });
  return [
    make("div", "pair", make("b", "", name), kind),
    ...scores,
    ...(embedding ? [make("div", "quiet", `a vector of ${embedding.length} numbers`)] : []),
    ...(late ? [make("div", "bad", "late: it missed its deadline")] : []),
    make("div", "quiet", `${model}, version ${model_version}`),
  ];
}

// Splits the photos into requests that keep to the service's limits on images and on bytes.
function batches(reserved) {
  const most = Math.min(PER_REQUEST, chosen.settings.max_images), all = [];
  let room = 0;
  for (const photo of photos) {
    const size = photo.file.size + PART_OVERHEAD;
    if (size > room || all.at(-1).length === most) {
      all.push([]);
      room = chosen.settings.max_body_mib * 2 ** 20 - reserved;
    }
    all.at(-1).push(photo);
    room -= size;
  }
  return all;
}

async function upload(batch, route, labels) {
  const body = new FormData(), limit = chosen.settings.max_body_mib;
  // The service would refuse it before it had been sent, which a browser reports as a lost connection.
  if (batch[0].file.size > limit * 2 ** 20) throw new Error(`this file is over the service's limit of ${limit} MiB`);
  batch.forEach(({file}) => body.append("images", file, file.name || "photo"));
  if (labels) body.append("labels", labels);
  return ask(route, {method: "POST", body});
}

async function sendAll(mine, route, labels) {
  const waiting = batches(new Blob([labels]).size + PART_OVERHEAD);
  while (waiting.length && mine === turn) {
    const batch = waiting.shift(), response = await upload(batch, route, labels).catch(error => ({error}));
    if (batch.length > 1 && FILE_FAULTS.includes(response.error?.status)) {
      // A request of bad files alone gets only the first one's error.
      waiting.unshift(...batch.map(photo => [photo]));
    } else if (mine === turn) {
      const answers = response.predictions ?? response.embeddings ?? batch.map(() => response);
      batch.forEach(({file, text}, at) => replaceIfChanged(text, describe(file.name, answers[at], response)));
    }
  }
}

async function send() {
  if (!photos.length || !chosen.name) return;
  const zeroShot = chosen.offers.includes("zero-shot classes"), labels = zeroShot ? $("labels").value.trim() : "";
  const classes = labels || chosen.offers.includes("classes");
  const problem = !$("deadline").validity.valid ? "The deadline must be a number of milliseconds, and not below 0."
    : zeroShot && !classes ? "This model needs labels. Type some, with commas between them."
    : "";
  if (problem) clearAnswers();
  const mine = ++turn, start = performance.now();
  if (problem) {
    say($("outcome"), problem, "bad");
  } else {
    const query = new URLSearchParams({model: chosen.name});
    if (classes) query.set("top_k", labels ? labels.split(",").length : 3);
    if ($("deadline").value) query.set("deadline_ms", $("deadline").value);
    report("Sending…", true);
    await sendAll(mine, `v1/${classes ? "classify" : "embed"}?${query}`, labels);
    if (mine === turn) report(`That took ${Math.round(performance.now() - start)} ms, with the upload.`);
  }
  repeat(mine);
}

function repeat(mine) {
  setTimeout(() => mine === turn && $("repeat").checked && ($("login").hidden ? send() : repeat(mine)), PAUSE);
}

$("files").addEventListener("change", event => {
  choose(event.target.files);
  event.target.value = "";
});
$("options").addEventListener("submit", event => {
  event.preventDefault();
  send();
});
$("repeat").addEventListener("change", event => event.target.checked && send());
addEventListener("paste", event => choose(event.clipboardData.files));
for (const name of ["dragover", "dragleave", "drop"]) {
  addEventListener(name, event => {
    event.preventDefault();
    document.body.classList.toggle("dragging", name === "dragover");
    if (name === "drop") choose(event.dataTransfer.files);
  }, true);
}
