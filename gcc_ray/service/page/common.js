"use strict";

const BASE = location.origin + location.pathname.replace(/\/?$/, "/");
const $ = id => document.getElementById(id);
const percent = share => `${Math.round(100 * share)}%`;
// It is kept in memory alone, so a reload asks for it again.
let token = "";
// What the chosen model gives.
let offers = [];

// Strings become text nodes, so nothing that the service or a file name holds is ever read as markup.
function make(tag, className, ...children) {
  const element = Object.assign(document.createElement(tag), {className});
  element.append(...children);
  return element;
}

// A screen reader announces a status whenever it is set, even to what it was.
function say(element, text, className) {
  if (element.textContent !== text) element.textContent = text;
  element.className = className;
}

async function ask(path, options = {}) {
  const headers = token ? {Authorization: `Bearer ${token}`} : {};
  const response = await fetch(BASE + path, {...options, headers, cache: "no-store"}).catch(() => {
    throw new Error("The service does not answer.");
  });
  if (response.status === 401) askForToken();
  const body = await response.json().catch(() => ({}));
  if (!response.ok) throw new Error(body.error?.message ?? `The service answered ${response.status}.`);
  return body;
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
