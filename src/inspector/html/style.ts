import { DRAWING_STYLE, PALETTE } from "../charts/drawing";
import { TIME_STYLE } from "./time-style";

export const STYLE = `${PALETTE}${DRAWING_STYLE}${TIME_STYLE}
*{box-sizing:border-box}
body{margin:0;background:var(--page);color:var(--text);font:14px/1.5 system-ui,sans-serif}
a{color:var(--accent);text-decoration:none}
a:hover,p a{text-decoration:underline}
:focus-visible{outline:2px solid var(--accent);outline-offset:2px;border-radius:4px}
.chart a:hover{text-decoration:none}
.chart a:hover .outer,.chart a:focus-visible .outer{stroke:var(--accent);stroke-width:3}
code,pre{font:12.5px/1.5 ui-monospace,SFMono-Regular,Menlo,Consolas,monospace}
pre{margin:4px 0 0;padding:8px 10px;background:var(--well);border-radius:6px;white-space:pre-wrap;max-height:26rem;overflow:auto}
summary{cursor:pointer;color:var(--soft)}
small{display:block;color:var(--soft);font-size:12px}
time,time+small,.exact{white-space:nowrap}
body{overflow-wrap:break-word}
h1,h2,.heading p,pre,.crumbs,.tabs a{overflow-wrap:anywhere}
.soft{color:var(--soft)}
.skip{position:absolute;left:8px;top:-48px;padding:8px 12px;background:var(--card)}
.skip:focus{top:8px}
.top{background:var(--card);border-bottom:1px solid var(--rule)}
.top>div,main{max-width:1240px;margin:0 auto;padding:0 24px}
.top>div{display:flex;flex-wrap:wrap;align-items:center;gap:0 28px}
.brand{display:flex;align-items:center;gap:8px;padding:14px 0;font-weight:700}
.brand svg{fill:var(--accent);stroke:var(--accent)}
.top nav{display:flex;flex:1;flex-wrap:wrap;gap:0 22px;white-space:nowrap}
.top nav a{padding:14px 0 12px;color:var(--soft);border-bottom:2px solid transparent;outline-offset:-2px}
.top nav a[aria-current=true]{color:var(--text);border-color:var(--accent);font-weight:600}
main{padding-bottom:48px;display:grid;grid-template-columns:minmax(0,1fr);gap:16px}
main:focus-visible{outline:none}
.heading{display:flex;flex-wrap:wrap;justify-content:space-between;align-items:end;gap:12px 24px;padding-top:24px}
.heading p{margin:4px 0 0;color:var(--soft)}
.crumbs{color:var(--soft);font-size:13px}
h1{margin:0;font-size:24px;line-height:1.3;letter-spacing:-.01em}
h1 code{font-size:.95em;font-weight:inherit;line-height:1}
h2{margin:0;font-size:15px}
.card{background:var(--card);border:1px solid var(--rule);border-radius:10px;min-width:0}
.card>header{display:flex;flex-wrap:wrap;justify-content:space-between;align-items:baseline;gap:2px 16px;padding:12px 16px;border-bottom:1px solid var(--rule)}
.card>header p{margin:0;color:var(--soft);font-size:12.5px}
.columns{display:grid;grid-template-columns:minmax(0,3fr) minmax(0,2fr);gap:16px;align-items:start}
.columns.flipped{grid-template-columns:minmax(0,2fr) minmax(0,3fr)}
.columns.wide{grid-template-columns:minmax(0,7fr) minmax(0,3fr)}
.stack{display:grid;grid-template-columns:minmax(0,1fr);gap:16px}
.gallery{display:grid;grid-template-columns:repeat(auto-fill,minmax(min(420px,100%),1fr));gap:16px}
.gallery form{padding:12px 16px;border-top:1px solid var(--rule)}
.gallery input{flex:1}
.gallery .pager{padding-block:19px}
.picture{padding:16px;overflow-x:auto;text-align:center}
.picture svg{max-width:max(100%,860px);height:auto;vertical-align:middle}
.picture.outline{display:flex;align-items:center;justify-content:center;height:200px}
.picture.outline svg{max-width:100%;max-height:100%}
.legend{display:flex;flex-wrap:wrap;gap:4px 20px;margin:0;padding:0 16px 12px;list-style:none;color:var(--soft);font-size:12px}
.legend li::before{content:"";display:inline-block;width:18px;margin-right:6px;vertical-align:middle;border-top:2px solid var(--accent)}
.legend .is-current::before{height:11px;border:0;border-radius:3px;background:var(--accent)}
.legend .is-failed::before{height:11px;border:0;border-radius:3px;background:var(--bad)}
.legend .is-visited::before{height:9px;border:1px solid var(--accent);border-radius:3px;background:var(--accent-soft)}
.legend .is-entry::before{height:9px;border:1px solid var(--line);border-radius:9px}
.legend .is-exit::before{height:6px;border:3px double var(--line);border-radius:3px}
.legend .is-allowed::before{border-color:var(--good)}
.legend .is-refused::before{border-top:2px dashed var(--bad)}
.empty+.legend{display:none}
.scroll{overflow-x:auto;container-type:inline-size;position:relative}
table{width:100%;border-collapse:collapse}
th{color:var(--soft);font-size:12px;font-weight:600;text-align:left;white-space:nowrap}
th,td{padding:8px 8px;vertical-align:baseline}
td{border-top:1px solid var(--rule)}
td>div{max-width:min(34em,52cqw)}
th:first-child,td:first-child{padding-left:16px}
th:last-child,td:last-child{padding-right:16px}
td p,dd p{margin:0}
.number{text-align:right;font-variant-numeric:tabular-nums}
.number+*{padding-left:24px}
.share{display:block;width:min(140px,20cqw);height:6px;border-radius:3px;background:var(--well);fill:var(--accent)}
dl{display:grid;grid-template-columns:fit-content(40%) minmax(0,1fr);gap:6px 20px;margin:0;padding:12px 16px;align-items:baseline}
td dl{padding:0;gap:2px 12px;grid-template-columns:fit-content(40%) minmax(0,1fr)}
dt{max-width:12em}
dt{color:var(--soft)}
dd{margin:0}
.text{white-space:pre-wrap;unicode-bidi:isolate}
del{color:var(--soft)}
.state{display:inline-block;max-width:min(18em,100%);padding:0 7px;border:1px solid var(--rule);border-radius:6px;background:var(--well);font-weight:600;font-size:12.5px}
a .state{color:var(--accent)}
h1 .state,h1 .badge{font-size:14px;line-height:1.7;vertical-align:4px;letter-spacing:0;margin-left:6px}
@container (min-width:521px){.move{display:inline-block;width:max-content;max-width:min(26em,45cqw)}}
.badge{display:inline-block;padding:0 9px;border-radius:99px;background:var(--well);color:var(--soft);font-size:12px;font-weight:600;white-space:nowrap}
.good{background:var(--good-soft);color:var(--good)}
.bad{background:var(--bad-soft);color:var(--bad)}
.warn{background:var(--warn-soft);color:var(--warn)}
.accent{background:var(--accent-soft);color:var(--accent)}
.notice{padding:12px 16px;border-radius:10px}
.notice p{margin:0}
.notice a,.notice .soft{color:inherit}
.empty{padding:24px 16px;text-align:center}
.empty p{margin:4px auto 0;max-width:60ch;color:var(--soft)}
form{display:flex;flex-wrap:wrap;align-items:center;gap:8px}
input,button,select,textarea{font:inherit;color:inherit;padding:6px 12px;border:1px solid var(--line);border-radius:7px;background:var(--card);min-width:0}
button{background:var(--accent);border-color:var(--accent);color:var(--card);font-weight:600;cursor:pointer}
.button{display:inline-block;padding:3px 12px;border:1px solid var(--line);border-radius:7px;background:var(--card);font-weight:600;white-space:nowrap}
.button.destructive{color:var(--bad)}
.buttons{display:flex;flex-wrap:wrap;align-items:center;gap:8px}
td *+.buttons{margin-top:6px}
td[data-label=""]>div{margin-left:auto;width:fit-content}
.form{display:grid;grid-template-columns:minmax(0,1fr);gap:16px;max-width:640px;padding:16px}
.form .buttons{gap:20px}
button.destructive{background:var(--bad);border-color:var(--bad)}
.field{display:grid;grid-template-columns:minmax(0,1fr);gap:4px;margin:0;padding:0;border:0;min-width:0}
.field>label[for],legend{padding:0;font-weight:600}
.field .soft{font-weight:400}
.field [type=radio],.field [type=checkbox]{margin:0 8px 0 0;width:16px;height:16px;vertical-align:-3px;accent-color:var(--accent)}
.field [aria-invalid=true]{border-color:var(--bad);box-shadow:0 0 0 1px var(--bad)}
.fault{margin:0;color:var(--bad)}
textarea{resize:vertical}
.tabs{display:flex;flex-wrap:wrap;gap:6px}
.tabs a{padding:4px 12px;border:1px solid var(--rule);border-radius:99px;background:var(--card);color:var(--text)}
.tabs a[aria-current=true]{background:var(--accent);border-color:var(--accent);color:var(--card)}
.tabs b{margin-left:4px}
.pager{display:flex;flex-wrap:wrap;gap:20px;justify-content:end;padding:10px 16px;border-top:1px solid var(--rule)}
@media (max-width:900px){.columns,.columns.flipped,.columns.wide{grid-template-columns:minmax(0,1fr)}.top>div,main{padding-inline:12px}.top>div{justify-content:space-between}.top nav{flex-basis:100%;order:1;column-gap:16px}.top nav a{padding:8px 0}}
@media (max-width:480px){h1{font-size:19px}h1 .state,h1 .badge{vertical-align:2px}.top nav{column-gap:12px;font-size:13px}}
@container (max-width:860px){${stacked(".broad")}.broad td>div{max-width:none}}
@container (max-width:520px){${stacked(".narrow")}.narrow td>div{max-width:none}}
`;

/** A table whose rows stand as lists of headings and cells. */
function stacked(table: string): string {
  return `${table},${table} tbody{display:block}
${table} thead{position:absolute;clip-path:inset(50%);width:1px;height:1px;overflow:hidden}
${table} tr{display:block;padding:8px 16px}
${table} tr+tr{border-top:1px solid var(--rule)}
${table} td:nth-child(n){display:grid;grid-template-columns:5.5em minmax(0,1fr);gap:10px;align-items:baseline;padding:3px 0;border:0;text-align:left}
${table} td::before{content:attr(data-label);color:var(--soft);font-size:12px}
${table} td:nth-child(n):has(>div:empty){display:none}
${table} td:nth-child(n):has(p,dl,.change,.button){grid-template-columns:minmax(0,1fr);gap:0}
${table} td[data-label=""]::before{display:none}
${table} td[data-label=""]>div{margin-left:0}`;
}
