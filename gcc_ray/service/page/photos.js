// Photos in one request, and milliseconds from an answer to the next request of "Keep sending".
const PER_REQUEST = 16, PAUSE = 400;
let photos = [], turn = 0;

function choose(files) {
  if (!files.length || document.querySelector("main").hidden) return;
  photos.forEach(photo => URL.revokeObjectURL(photo.image.src));
  photos = [...files].map(file => {
    const image = Object.assign(make("img", ""), {src: URL.createObjectURL(file), alt: ""});
    return {file, image, text: make("div", "", file.name)};
  });
  $("answers").replaceChildren(...photos.map(photo => make("li", "", photo.image, photo.text)));
  $("again").disabled = false;
  send();
}

function describe(name, {error, exact, recovered_by, expected_agreement, expected_cosine, top = [], embedding}, late) {
  if (error) return [make("b", "", name), make("div", "bad", error.message)];
  const sure = embedding ? `expected cosine ${expected_cosine?.toFixed(2)}`
    : expected_agreement == null ? "its agreement is not known yet"
    : `${percent(expected_agreement)} likely to match the full model`;
  const vector = embedding ? [make("div", "quiet", `a vector of ${embedding.length} numbers`)] : [];
  const kind = exact ? make("b", "exact", "exact") : make("b", "recovered", `recovered by ${recovered_by}, ${sure}`);
  const missed = late ? [make("div", "bad", "late: it missed its deadline")] : [];
  const scores = top.map(({label, score}) => {
    const row = make("div", "pair score", make("span", "", label), make("span", "", score.toFixed(2)));
    row.style.setProperty("--share", percent(Math.min(Math.max(score, 0), 1)));
    return row;
  });
  return [make("div", "pair", make("b", "", name), kind), ...scores, ...vector, ...missed];
}

async function send() {
  if (!photos.length || !$("options").reportValidity()) return;
  const mine = ++turn, start = performance.now(), labels = offers.includes("zero-shot classes") ? $("labels").value.trim() : "";
  const classes = labels || offers.includes("classes"), query = new URLSearchParams(classes ? {top_k: 3} : {});
  query.set("model", $("model").value);
  if ($("deadline").value) query.set("deadline_ms", $("deadline").value);
  for (let at = 0; at < photos.length; at += PER_REQUEST) {
    const part = photos.slice(at, at + PER_REQUEST), body = new FormData();
    part.forEach(({file}) => body.append("images", file, file.name || "photo"));
    if (labels) body.append("labels", labels);
    const route = `v1/${classes ? "classify" : "embed"}?${query}`;
    const {embeddings, predictions = embeddings, late} = await ask(route, {method: "POST", body}).catch(error => (
      {predictions: part.map(() => ({error}))}
    ));
    if (mine !== turn) return;
    part.forEach(({file, text}, index) => text.replaceChildren(...describe(file.name, predictions[index], late)));
  }
  $("outcome").ariaLive = $("repeat").checked ? "off" : "polite";
  $("outcome").textContent = `That took ${Math.round(performance.now() - start)} ms, with the upload.`;
  setTimeout(() => mine === turn && $("repeat").checked && $("login").hidden && send(), PAUSE);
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
