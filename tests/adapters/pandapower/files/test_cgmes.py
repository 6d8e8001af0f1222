"""What a CGMES model holds is read or named. The models are pypowsybl's example, edited as text."""

import re
import zipfile

import pypowsybl
import pytest
from file_samples import solved, with_notes

import pp_reduce as ppr


def profiles(network):
    archive = zipfile.ZipFile(network.save_to_binary_buffer("CGMES", {"iidm.export.cgmes.cim-version": "100"}))
    return {name[:-4].split("_")[-1]: archive.read(name).decode() for name in archive.namelist()}


def example(**changes):
    network = pypowsybl.network.create_eurostag_tutorial_example1_network()
    if "tap" in changes:
        network.update_ratio_tap_changers(id="NHV2_NLOAD", tap=changes["tap"])
    if "p0" in changes:
        network.update_loads(id="LOAD", p0=changes["p0"])
    options = pypowsybl.loadflow.Parameters(distributed_slack=False, use_reactive_limits=False)
    pypowsybl.loadflow.run_ac(network, options)
    return profiles(network), network.get_bus_breaker_view_buses().v_mag["NLOAD"]


@pytest.fixture(scope="module")
def model():
    return {name: text for name, text in example()[0].items() if name != "SV"}


@pytest.fixture
def read(tmp_path):
    def net_and_notes(parts, added=None, **options):
        for name, text in parts.items():
            text = text.replace("</rdf:RDF>", (added or {}).get(name, "") + "</rdf:RDF>")
            (tmp_path / f"m_{name}.xml").write_text(text, encoding="utf-8")
        return with_notes(lambda: ppr.read(tmp_path, **options))

    return net_and_notes


def element(kind, uid, is_new=True, **values):
    fields = {"IdentifiedObject_name": uid, **values} if is_new else values
    body = "".join(
        f'<cim:{name} rdf:resource="{value}"/>' if str(value).startswith("#") else f"<cim:{name}>{value}</cim:{name}>"
        for name, value in ((name.replace("_", "."), value) for name, value in fields.items())
    )
    return f'<cim:{kind} rdf:{"ID" if is_new else "about"}="{"" if is_new else "#"}_{uid}">{body}</cim:{kind}>'


def at_the_load(model, kind, **state):
    node = re.search(r'rdf:resource="#_LOAD"/>\s*<cim:Terminal.ConnectivityNode rdf:resource="([^"]*)"', model["EQ"])[1]
    terminal = {"Terminal_ConductingEquipment": "#_NEW", "Terminal_ConnectivityNode": node}
    return {
        "EQ": element(kind, "NEW", Equipment_EquipmentContainer="#_VLLOAD")
        + element("Terminal", "T", ACDCTerminal_sequenceNumber=1, **terminal),
        "SSH": element(kind, "NEW", False, **state) + element("Terminal", "T", False, ACDCTerminal_connected="true"),
        "TP": element("Terminal", "T", False, Terminal_TopologicalNode="#_NLOAD"),
    }


def load_kv(net):
    return (solved(net).res_bus.vm_pu * net.bus.vn_kv)[net.load.bus.iloc[0]]


@pytest.mark.parametrize("in_service", ["true", "false"])
def test_an_inverter_feeds_in_unless_it_is_out_of_service(read, model, in_service):
    state = {"PowerElectronicsConnection_p": -200, "PowerElectronicsConnection_q": -50}
    net, notes = read(model, at_the_load(model, "PowerElectronicsConnection", Equipment_inService=in_service, **state))
    inverter = solved(net).res_sgen[net.sgen.name == "NEW"]
    assert inverter.to_numpy().tolist() == [[200, 50] if in_service == "true" else [0, 0]] and "NEW" not in notes


@pytest.mark.slow
def test_unknown_classes_and_attributes_are_named(read, model):
    usual = read(model)[1]
    added = at_the_load(model, "FrequencyConverter")
    added["SSH"] += element("EnergyConsumer", "LOAD", False, EnergyConsumer_customerCount=3)
    notes = read(model, added)[1]
    assert "FrequencyConverter ['NEW']: this class is not read" in notes and "not read," not in usual
    assert "['LOAD']: EnergyConsumer.customerCount is not read" in notes


def test_a_load_follows_its_response(read, model):
    response = element(
        "LoadResponseCharacteristic", "R", LoadResponseCharacteristic_exponentModel="true",
        LoadResponseCharacteristic_pVoltageExponent=2, LoadResponseCharacteristic_qVoltageExponent=2,
    )  # fmt: skip
    net = solved(
        read(model, {"EQ": response + element("EnergyConsumer", "LOAD", False, EnergyConsumer_LoadResponse="#_R")})[0]
    )
    assert net.res_load.p_mw[0] == pytest.approx(600 * net.res_bus.vm_pu[net.load.bus[0]] ** 2)


@pytest.mark.parametrize("attribute", ["referencePriority", "operatingMode"])
def test_a_machine_keeps_its_control_without_an_attribute_that_no_power_flow_needs(read, model, attribute):
    name = f"cim:SynchronousMachine.{attribute}"
    state, count = re.subn(rf"<{name} [^>]*/>|<{name}>[^<]*</{name}>", "", model["SSH"])
    assert count == 2
    assert load_kv(read(model | {"SSH": state})[0]) == pytest.approx(load_kv(read(model)[0]))


def test_the_lowest_set_of_limits_holds_unless_one_is_chosen(read, model):
    winter, permanent = "", re.search(r'OperationalLimitType rdf:ID="(_PATL[^"]*)"', model["EQ"])[1]
    for terminal in re.findall(r'OperationalLimitSet.Terminal rdf:resource="(#_NHV1_NHV2_1_[^"]*)"', model["EQ"]):
        uid = f"Winter{terminal[1:]}"
        winter += element("OperationalLimitSet", uid, OperationalLimitSet_Terminal=terminal) + element(
            "CurrentLimit", f"{uid}L", CurrentLimit_normalValue=1200, OperationalLimit_OperationalLimitSet=f"#_{uid}",
            OperationalLimit_OperationalLimitType=f"#{permanent}",
        )  # fmt: skip
    net, notes = read(model, {"EQ": winter})
    assert net.line.max_i_ka.tolist() == pytest.approx([0.5, 0.5]) and "ratings= chooses" in notes
    assert read(model, {"EQ": winter}, ratings="winter")[0].line.max_i_ka.tolist() == pytest.approx([1.2, 0.5])
    with pytest.raises(ppr.FileError, match="no set of limits is named 'spring'"):
        read(model, {"EQ": winter}, ratings="spring")


def test_the_stored_voltages_decide_between_sv_and_ssh(read):
    (before, kv_before), (tapped, kv_tapped), (loaded, kv_loaded) = example(), example(tap=2), example(p0=500)
    net, notes = read({**tapped, "SSH": before["SSH"]})
    assert load_kv(net) == pytest.approx(kv_tapped) and "solved step" in notes and "pu from" not in notes
    scheduled = read({**before, "SV": before["SV"].replace("position>1", "position>2")}, taps="scheduled")[0]
    assert load_kv(scheduled) == pytest.approx(kv_before) and "SvInjection" in notes
    net, notes = read({**loaded, "SSH": before["SSH"]})
    assert load_kv(net) == pytest.approx(kv_loaded) and "power is that of the SV profile" in notes
    stale = before["SV"].replace("SvTapStep.position>1", "SvTapStep.position>2")
    net, notes = read({**before, "SV": stale})
    assert load_kv(net) == pytest.approx(kv_before) and "steps of SSH explain" in notes


@pytest.mark.slow
def test_a_reference_machine_without_voltage_control_is_the_slack(read, model):
    state = model["SSH"].replace("controlEnabled>true", "controlEnabled>false")
    net, notes = read({**model, "SSH": state.replace("referencePriority>0", "referencePriority>1", 1)})
    assert net.ext_grid.name.tolist() == ["GEN"] and "voltage control off" in notes and solved(net).converged
    assert read(model, slack="GEN2")[0].ext_grid.name.tolist() == ["GEN2"]
