// The most photos in one request, and milliseconds from an answer to the next request of "Keep sending".
const PER_REQUEST = 16, PAUSE = 400;
// The bytes that a form adds for each file, and the statuses that one bad file can give a whole request.
const PART_OVERHEAD = 1024, FILE_FAULTS = [400, 413, 415, 422];
// The most characters of a model's output that are shown, and the most objects that are listed.
const LONGEST_OUTPUT = 600, MOST_LISTED = 20;
let photos = [], turn = 0;

const readable = score => (
  score > 0 && score < 0.0001 ? "<0.0001"
    : Math.abs(score) >= 0.1 ? score.toFixed(2)
    : score.toLocaleString("en", {maximumSignificantDigits: 2})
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
  photos = [...files].map(file => ({file, image: preview(file), boxes: make("div", "boxes"), text: make("div", "", file.name)}));
  $("answers").replaceChildren(...photos.map(
    ({image, boxes, text}) => make("li", "", make("div", "preview", image, boxes), text)
  ));
  $("again").disabled = false;
  send();
}

// Takes down the answers, and ignores any that are on their way.
function clearAnswers() {
  turn++;
  photos.forEach(({file, text}) => text.replaceChildren(file.name));
  photos.forEach(photo => draw(photo));
  report("");
}

function report(text, busy = false) {
  $("outcome").ariaLive = $("repeat").checked ? "off" : "polite";
  $("answers").ariaBusy = String(busy);
  say($("outcome"), text, "quiet");
}

// The boxes are in the upright photo's pixels, which is also how a browser shows and measures it.
async function draw({image, boxes}, objects) {
  const shown = objects && await image.decode().then(() => true, () => false);
  boxes.closest("li").classList.toggle("detected", Boolean(shown));
  replaceIfChanged(boxes, (shown ? objects : []).map(({label, box: [x0, y0, x1, y1]}) => {
    const box = make("div", "box", make("span", "", label));
    const across = pixels => `${100 * pixels / image.naturalWidth}%`, down = pixels => `${100 * pixels / image.naturalHeight}%`;
    Object.assign(box.style, {left: across(x0), top: down(y0), width: across(x1 - x0), height: down(y1 - y0)});
    return box;
  }));
}

// Shows any JSON as text, and the PNGs in it as images.
function shownOutput(output) {
  const masks = [], text = JSON.stringify(output, (_, value) => {
    if (typeof value !== "string" || !value.startsWith("data:image/png;base64,")) return value;
    masks.push(Object.assign(make("img", "mask"), {src: value, alt: "an image in the output"}));
    return "(PNG)";
  });
  const abridged = text.length > LONGEST_OUTPUT ? `${text.slice(0, LONGEST_OUTPUT)}…` : text;
  return [make("code", "", abridged), ...masks.slice(0, MOST_LISTED)];
}

function describe(name, answer, {model, model_version, late}) {
  const {error, exact, recovered_by, expected_agreement, expected_cosine, top = [], objects, embedding} = answer;
  if (error) return [make("b", "", name), make("div", "bad", error.message.replace(`${name}: `, ""))];
  const sure = expected_cosine != null ? `expected cosine ${expected_cosine.toFixed(2)}`
    : expected_agreement != null ? `${percent(expected_agreement)} likely to match the full model`
    : "its agreement is not known yet";
  const kind = exact ? make("b", "exact", "exact") : make("b", "recovered", `recovered by ${recovered_by}, ${sure}`);
  const scores = (objects?.slice(0, MOST_LISTED) ?? top).map(({label, score}) => {
    const row = make("div", "pair score", make("span", "", label), make("span", "", readable(score)));
    row.style.setProperty("--share", percent(Math.min(Math.max(score, 0), 1)));
    return row;
  });
  return [
    make("div", "pair", make("b", "", name), kind),
    ...scores,
    ...(objects ? [make("div", "quiet", `${objects.length} ${objects.length === 1 ? "object" : "objects"}`)] : []),
    ...("output" in answer ? shownOutput(answer.output) : []),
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
      batch.forEach((photo, at) => draw(photo, answers[at].objects));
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
    const route = classes ? "classify"
      : chosen.offers.includes("objects") ? "detect"
      : chosen.offers.includes("image vectors") ? "embed"
      : "predict";
    await sendAll(mine, `v1/${route}?${query}`, labels);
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
