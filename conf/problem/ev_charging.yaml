name: ev_charging
family: charging
