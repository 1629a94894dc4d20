"use strict";

const BASE = location.origin + location.pathname.replace(/\/?$/, "/");
const $ = id => document.getElementById(id);
// It is kept in memory alone, so a reload asks for it again.
let token = "";
// The model that photos go to: its name, what it offers, and its settings.
let chosen = null;

// It is 100% only for all, and 0% only for none.
function percent(share) {
  const shown = share > 0 && share < 1 ? Math.min(Math.max(share, 0.001), 0.999) : share;
  return `${Math.round(1000 * shown) / 10}%`;
}

// Strings become text nodes, so nothing that the service or a file name holds is ever read as markup.
function make(tag, className, ...children) {
  const element = Object.assign(document.createElement(tag), {className});
  element.append(...children);
  return element;
}

// Changes only the nodes that differ, so that text which the user has selected stays selected.
function replaceIfChanged(parent, wanted) {
  [...parent.childNodes].slice(wanted.length).forEach(node => node.remove());
  wanted.forEach((node, at) => {
    const old = parent.childNodes[at];
    if (!old) parent.append(node);
    else if (!old.cloneNode().isEqualNode(node.cloneNode())) old.replaceWith(node);
    else replaceIfChanged(old, [...node.childNodes]);
  });
}

// A screen reader announces a status whenever it is set, even to what it was.
function say(element, text, className) {
  if (element.textContent !== text) element.textContent = text;
  element.className = className;
}

async function ask(path, options = {}) {
  // Behind a proxy that changes the host, a service with no token knows its own page by this header.
  const headers = token ? {Authorization: `Bearer ${token}`} : {"X-Requested-With": "gcc-ray"};
  const response = await fetch(BASE + path, {...options, headers, cache: "no-store"}).catch(() => {
    throw new Error("The service does not answer.");
  });
  if (response.status === 401) askForToken();
  const body = await response.json().catch(() => ({}));
  if (response.ok) return body;
  const message = body.error?.message ?? `The service answered ${response.status}.`;
  throw Object.assign(new Error(message), {status: response.status});
}

function askForToken() {
  $("refusal").textContent = token ? "That token was refused." : "";
  document.querySelector("main").hidden = true;
  $("login").hidden = false;
  $("token").focus();
}

$("login").addEventListener("submit", event => {
  event.preventDefault();
  token = $("token").value.trim().replace(/[^ -~]/g, "?");
  $("token").value = "";
  $("login").hidden = true;
});
$("docs").href = BASE + "docs";
