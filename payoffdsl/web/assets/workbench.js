// The text in the editor is the only state: form fields and Solve edit it, and results follow it.

import { editor, rangeOf, sessions, underline } from "./editor.js";
import { download, offerQuestions, outdate, showView } from "./questions.js";

const byId = (id) => document.getElementById(id);
const STORAGE = "payoffdsl.workbench";
const SCENARIOS = '[crash]\nspot = "-30%"\nvol = "10%"\n\n[rally]\nspot = "+10%"\nvol = "-2%"\n\n' +
  '["rates up"]\nrates = "100bp"\n\n["a quiet month"]\ndays = 30\n';
const page = crypto.randomUUID();
let edit = 0;
let timer;
let name = "product";
let tables = {};
let terms = [];
let library = {};
let usual = {};
let problemsInFiles = [];

const texts = () => Object.fromEntries(Object.entries(sessions).map(([file, x]) => [file, x.getValue()]));
const status = (text) => { byId("status").textContent = text; };

function element(tag, properties, ...children) {
  const created = Object.assign(document.createElement(tag), properties);
  created.append(...children);
  return created;
}

// Resolves to null if the text has changed meanwhile.
async function ask(action, extra = {}) {
  const asked = edit;
  try {
    const response = await fetch(`api/${action}`, {
      method: "POST",
      headers: { "Content-Type": "application/json" },
      body: JSON.stringify({ ...texts(), tables, page, edit, ...extra }),
    });
    const answer = await response.json();
    return asked === edit && !answer.superseded ? answer : null;
  } catch {
    status("The server does not answer. Is `payoff serve` still running?");
    return null;
  }
}

// For what the user has asked for. Resolves to null if it failed.
async function put(action, extra) {
  status("Working…");
  const { value: price, placeholder } = byId("solve-price");
  const target = { term: byId("solve-term").value, price: price || placeholder, fee: byId("solve-fee").value || "0" };
  const answer = await ask(action, { ...target, ...extra });
  if (!answer) return null;
  showProblems(answer.problems ?? problemsInFiles);
  status(answer.problems ? "No answer: see the message under the editor" : "Up to date");
  return answer.problems ? null : answer;
}

// The later market starts as the next day's.
function startLaterMarket() {
  if (sessions.later.getValue()) return;
  const nextDay = (_, head, date) => head + new Date(Date.parse(date) + 864e5).toISOString().slice(0, 10);
  sessions.later.setValue(texts().market.replace(/^(date *= *"?)(\d{4}-\d\d-\d\d)/m, nextDay));
}

function showTab(tab) {
  if (tab === "later") startLaterMarket();
  editor.setSession(sessions[tab]);
  for (const button of document.querySelectorAll("[data-tab]")) {
    button.classList.toggle("current", button.dataset.tab === tab);
  }
}

function showProblems(problems) {
  underline(problems);
  byId("problems").replaceChildren(...problems.map((problem) => {
    const place = problem.file ? `${problem.file}, line ${problem.start[0] + 1}: ` : "";
    const onclick = () => {
      if (!sessions[problem.file]) return;
      showTab(problem.file);
      editor.gotoLine(problem.start[0] + 1, problem.start[1]);
      editor.focus();
    };
    return element("li", { className: problem.severity, onclick },
      place + problem.message, element("small", {}, problem.hint ?? ""));
  }));
  const failed = problems.some((problem) => problem.severity === "error");
  if (failed) status("Not priced: see the errors under the editor");
  return failed;
}

// Replaces a field's text in the file, and keeps the field pointing at the new text.
function write(file, field, text) {
  const range = rangeOf(file, field);
  if (sessions[file].getTextRange(range) !== field.text) return;
  sessions[file].replace(range, text);
  Object.assign(field, { text, end: [field.start[0], field.start[1] + [...text].length] });
}

function showFields(container, file, fields) {
  // Never under the user's fingers, unless the text has since changed some other way.
  const typing = container.contains(document.activeElement) && document.activeElement.field;
  if (typing && sessions[file].getTextRange(rangeOf(file, typing)) === typing.text) return;
  container.replaceChildren(...fields.flatMap((field, index) => {
    const quoted = field.text.startsWith('"');
    const value = quoted ? field.text.slice(1, -1) : field.text;
    const input = element("input", { field, value, title: value, name: [field.group, field.name].filter(Boolean).join(".") });
    input.oninput = () => {
      const quote = quoted || (file === "market" && /%|bp/.test(input.value));
      write(file, field, quote ? `"${input.value}"` : input.value);
    };
    const heading = field.group && field.group !== fields[index - 1]?.group ? [element("h3", {}, field.group)] : [];
    return [...heading, element("label", {}, field.name.replaceAll("_", " "), input)];
  }));
}

function showTerms(fields, suggested) {
  const axes = document.querySelector("[name=axes]");
  if (!axes.value || axes.value === usual.axis) axes.value = suggested.axis;
  const own = byId("solve-term").value === usual.term ? null : byId("solve-term").value;
  [terms, usual] = [fields, suggested];
  byId("solve-price").placeholder = usual.price;
  const names = fields.filter((field) => field.numeric).map((field) => field.name);
  const chosen = [own, usual.term].find((term) => names.includes(term));
  byId("solve-term").replaceChildren(...names.map((term) => new Option(term, term, false, term === chosen)));
  showFields(byId("term-fields"), "product", fields);
}

async function refresh() {
  const checked = await ask("check");
  if (!checked) return;
  if (checked.terms) showTerms(checked.terms, checked.usual);
  if (checked.market) showFields(byId("market-fields"), "market", checked.market);
  problemsInFiles = checked.problems;
  if (showProblems(checked.problems)) return;
  for (const action of ["price", "figures", "ladders"]) {
    const answer = await ask(action);
    if (!answer || (answer.problems && showProblems(answer.problems))) return;
    for (const [id, markup] of Object.entries(answer.panels)) {
      byId(id).innerHTML = markup; // the server has escaped every text in it
      byId(id).classList.remove("stale");
    }
  }
  status("Up to date");
}

function remember() {
  try {
    localStorage.setItem(STORAGE, JSON.stringify({ ...texts(), name }));
    localStorage.setItem(`${STORAGE}.tables`, JSON.stringify(tables));
  } catch {
    localStorage.removeItem(`${STORAGE}.tables`); // a long history may not fit, but the texts do
  }
}

function changed() {
  edit += 1;
  remember();
  outdate();
  byId("solution").replaceChildren();
  for (const panel of byId("price-view").querySelectorAll("div[id]")) panel.classList.add("stale");
  status("Pricing…");
  clearTimeout(timer);
  timer = setTimeout(refresh, 200);
}

// Through the document, so that Undo brings back what was there.
const load = (file, text) => sessions[file].getDocument().setValue(text);

async function openFile(file) {
  const bytes = await new Promise((done) => {
    const reader = new FileReader();
    reader.onload = () => done(reader.result.split(",")[1] ?? "");
    reader.readAsDataURL(file);
  });
  const answer = await ask("decode", { bytes });
  if (!answer || (answer.problems && showProblems(answer.problems))) return;
  if (/\.csv$/i.test(file.name)) {
    tables[file.name] = answer.text;
    changed();
  } else if (/\.toml$/i.test(file.name)) {
    const shown = document.querySelector("[data-tab].current").dataset.tab;
    load(shown === "product" ? "market" : shown, answer.text);
  } else {
    name = file.name.replace(/\.\w+$/, "");
    load("product", answer.text);
  }
}

function pick(product) {
  name = product;
  load("product", library[product][0]);
  load("market", library[product][1]);
  load("later", "");
  byId("solve-term").value = "";
  showTab("product");
  editor.gotoLine(1, 0);
}

byId("library").onchange = (event) => event.target.value && pick(event.target.value);
byId("open").onclick = () => byId("file").click();
byId("file").onchange = async (event) => {
  for (const file of [...event.target.files]) await openFile(file);
  event.target.value = "";
};
byId("download-product").onclick = () => download(`${name}.payoff`, texts().product);
byId("download-market").onclick = () => download(`${name}.toml`, texts().market);
for (const [action, ending] of [["report", ""], ["client", "-client"]]) {
  byId(`download-${action}`).onclick = async () => {
    const answer = await put(action);
    if (answer) download(`${name}${ending}.html`, answer.html, "text/html");
  };
}
byId("solve-form").oninput = () => outdate("[data-question=quote]");
byId("solve-form").onsubmit = async (event) => {
  event.preventDefault();
  const term = byId("solve-term").value;
  const answer = await put("solve");
  if (!answer) return;
  write("product", terms.find((field) => field.name === term), answer.text);
  changed();
  byId("solution").innerHTML = answer.html;
  byId("solution").classList.remove("stale");
  showView("price");
};
offerQuestions((question, extra) => {
  if (question === "pnl") startLaterMarket();
  return put(question, extra);
}, () => name);
for (const button of document.querySelectorAll("[data-tab]")) button.onclick = () => showTab(button.dataset.tab);

showTab("product");
const bundled = await ask("library");
library = bundled.products;
byId("library").append(...Object.keys(library).map((key) => new Option(key.replaceAll("_", " "), key)));
const saved = JSON.parse(localStorage.getItem(STORAGE) ?? "null");
if (saved) {
  name = saved.name;
  tables = JSON.parse(localStorage.getItem(`${STORAGE}.tables`) ?? "{}");
} else {
  name = bundled.first;
}
const first = saved ?? { product: library[name][0], market: library[name][1] };
for (const [file, target] of Object.entries(sessions)) {
  target.setValue(first[file] ?? (file === "scenarios" ? SCENARIOS : ""));
  const question = { later: "pnl", scenarios: "stress" }[file];
  target.on("change", question ? () => { remember(); outdate(`[data-question=${question}]`); } : changed);
}
changed();
